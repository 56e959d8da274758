// Shows one upload. All that it is given goes into the page as text.
const ACTIONS = {
  sending: "Pause",
  paused: "Resume",
  waiting: "Pick file",
  failed: "Try again",
};
const RATE_MS = 3000;
/** What the server holds already is counted in a rush, which is no rate. */
const SETTLE_MS = 700;

function formatBytes(bytes) {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  const digits = (bytes / 1000 ** power).toFixed(power ? 1 : 0);
  return `${digits} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

const formatTime = (seconds) =>
  seconds < 90 ? `${Math.ceil(seconds)} s` : `${Math.round(seconds / 60)} min`;

export class Card {
  #item = document.getElementById("card").content.firstElementChild
    .cloneNode(true);
  #size;
  #bytes;
  #samples = [];
  #timer;

  constructor({ name, size, bytes }, { onAction, onRemove }) {
    this.#size = size;
    this.#bytes = bytes;
    this.#write({ name });
    this.#item.querySelector(".action").onclick = onAction;
    this.#item.querySelector(".remove").onclick = onRemove;
    document.getElementById("uploads").prepend(this.#item);
  }

  show(state, status, digest = "") {
    this.#item.dataset.state = state;
    this.#write({ status, digest, action: ACTIONS[state] ?? "" });
    if (state === "done") this.#bytes = this.#size;
    this.#samples = [];
    clearInterval(this.#timer);
    if (state === "sending") {
      this.#timer = setInterval(() => this.#sample(), SETTLE_MS);
    }
    this.#draw();
  }

  advance(bytes) {
    if (bytes < this.#bytes) this.#samples = [];
    this.#bytes = bytes;
    this.#draw();
  }

  remove() {
    this.#item.remove();
  }

  #sample() {
    const now = { time: performance.now(), bytes: this.#bytes };
    this.#samples = [...this.#samples, now]
      .filter(({ time }) => now.time - time < RATE_MS);
    this.#draw();
  }

  #draw() {
    const share = this.#size ? this.#bytes / this.#size : 1;
    const figures = [
      `${Math.floor(share * 100)}%`,
      `${formatBytes(this.#bytes)} of ${formatBytes(this.#size)}`,
    ];
    if (this.#samples.length > 1 && share < 1) {
      const [then, now] = [this.#samples[0], this.#samples.at(-1)];
      const rate = (now.bytes - then.bytes) / (now.time - then.time) * 1000;
      const left = formatTime((this.#size - this.#bytes) / rate);
      figures.push(`${formatBytes(rate)}/s`, rate ? `${left} left` : "stalled");
    }
    this.#item.querySelector("progress").value = share;
    this.#write({ figures: figures.join(" · ") });
  }

  #write(texts) {
    for (const [name, text] of Object.entries(texts)) {
      this.#item.querySelector(`.${name}`).textContent = text;
    }
  }
}
