// The progress bar, which is drawn on standard error if that is a terminal.
import type { ByteRange } from "../ranges/mod.ts";
import { formatBytes, formatDuration } from "../internal/std.ts";

/** What a bar shows. */
export interface Progress {
  label: string;
  bytes: number;
  totalBytes: number | undefined;
  /** How many of `bytes` came from local files. The rate leaves them out. */
  reused?: number;
  /** What is done of `length` bytes, if it is not simply the first `bytes`. */
  map?: { length: number | undefined; readonly ranges: ByteRange[] };
}

/** The bytes that had crossed the network by some time. */
type Sample = { time: number; bytes: number };

const FRAME_MS = 200;
/** The rate is taken over this many frames. */
const RATE_FRAMES = 25;
const FIGURES_WIDTH = 52;
const LONGEST_BAR = 60;
const CLEAR_LINE = "\r\x1b[K";
const encoder = new TextEncoder();

/** A bar that appears once the work has taken a moment. Dispose of it to erase it. */
export class ProgressBar implements Disposable {
  #latest: Progress | undefined;
  #samples: Sample[] = [];
  #isDrawn = false;
  #timer: ReturnType<typeof setInterval> | undefined;

  /** A quiet one shows nothing. */
  constructor({ quiet = false } = {}) {
    if (quiet || !Deno.stderr.isTerminal()) return;
    this.#timer = setInterval(() => this.#draw(), FRAME_MS);
  }

  /** Notes what the next frame shows. */
  update(progress: Progress): void {
    const { label, bytes } = this.#latest ?? {};
    if (progress.label !== label || progress.bytes < bytes!) {
      this.#samples = [sampleOf(progress)];
    }
    this.#latest = progress;
  }

  /** Erases the bar for good. */
  [Symbol.dispose](): void {
    clearInterval(this.#timer);
    this.erase();
  }

  /** Erases the bar until its next frame, to make room for a line. */
  erase(): void {
    if (this.#isDrawn) Deno.stderr.writeSync(encoder.encode(CLEAR_LINE));
    this.#isDrawn = false;
  }

  #draw(): void {
    const progress = this.#latest;
    if (!progress) return;
    const now = sampleOf(progress);
    this.#samples = [...this.#samples.slice(-RATE_FRAMES), now];
    const [then] = this.#samples;
    const rate = Math.max(now.bytes - then.bytes, 0) /
      (now.time - then.time || 1) * 1000;
    const columns = (Deno.consoleSize().columns || 80) - 1;
    const room = columns - FIGURES_WIDTH - progress.label.length;
    const line = [
      progress.label,
      cells(progress, Math.min(room, LONGEST_BAR)),
      figures(progress, rate),
    ].filter(Boolean).join(" ");
    Deno.stderr.writeSync(encoder.encode(CLEAR_LINE + line.slice(0, columns)));
    this.#isDrawn = true;
  }
}

function sampleOf({ bytes, reused = 0 }: Progress): Sample {
  return { time: performance.now(), bytes: bytes - reused };
}

function figures(
  { bytes, totalBytes, reused }: Progress,
  rate: number,
): string {
  const speed = `${formatBytes(Math.round(rate))}/s`;
  if (!totalBytes) return `${formatBytes(bytes)}  ${speed}`;
  const seconds = Math.ceil((totalBytes - bytes) / rate);
  const left = bytes >= totalBytes
    ? "waiting"
    : rate > 0
    ? `${formatDuration(seconds * 1000, { ignoreZero: true })} left`
    : reused
    ? `${formatBytes(reused)} reused`
    : "stalled";
  const percent = `${Math.floor(bytes / totalBytes * 100)}%`.padStart(4);
  const amount = `${formatBytes(bytes)} of ${formatBytes(totalBytes)}`;
  return `${percent}  ${amount}  ${speed}  ${left}`;
}

/** Each cell stands for a slice of the whole: done, begun or missing. */
function cells({ bytes, totalBytes, map }: Progress, count: number): string {
  const length = map?.length ?? totalBytes;
  if (!length || count < 5) return "";
  const done = new Array<number>(count).fill(0);
  for (const [first, last] of map?.ranges ?? [[0, bytes - 1]]) {
    const [from, to] = [first / length * count, (last + 1) / length * count];
    for (let cell = Math.floor(from); cell < Math.min(to, count); cell++) {
      done[cell] += Math.min(to, cell + 1) - Math.max(from, cell);
    }
  }
  const marks = done.map((share) =>
    share > 0.999 ? "█" : share > 0 ? "▒" : "·"
  );
  return `[${marks.join("")}]`;
}
