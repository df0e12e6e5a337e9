// Each reel is one tall image of all its frames, slid behind a window of one frame.
for (const player of document.querySelectorAll(".player")) {
  const labels = JSON.parse(player.dataset.labels);
  const slider = player.querySelector("input");
  const button = player.querySelector("button");
  let timer = null;

  const show = () => {
    const frame = Number(slider.value);
    const isForecast = frame >= Number(player.dataset.observed);
    for (const strip of player.querySelectorAll(".reel img")) strip.style.top = `${-100 * frame}%`;
    player.querySelector("output").textContent = labels[frame];
    player.querySelector(".badge").textContent = isForecast ? "forecast" : "fitted";
    player.classList.toggle("forecast", isForecast);
  };
  const advance = () => {
    slider.value = (Number(slider.value) + 1) % labels.length;
    show();
  };
  const setPlaying = (playing) => {
    clearInterval(timer);
    timer = playing ? setInterval(advance, Math.max(70, 3000 / labels.length)) : null;
    button.textContent = playing ? "Pause" : "Play";
  };

  button.addEventListener("click", () => setPlaying(timer === null));
  slider.addEventListener("input", () => {
    setPlaying(false);
    show();
  });
  show();
  setPlaying(labels.length > 1 && !matchMedia("(prefers-reduced-motion: reduce)").matches);
}
