// Makes the steps of `SplitStore` in any order that servers may.
import { utf8 } from "./bytes.js";

export const CALLERS = [
  { key: "a", path: "/" },
  { key: "b", path: "/", keepsAnswer: true },
  { key: "a", path: "/other", keepsAnswer: true },
  { key: "a", path: "/", owner: "ann" },
  { key: "b", path: "/", owner: "ann", keepsAnswer: true },
  { key: "c", path: "/", owner: "bob", leavesReceipt: true },
  { key: "c", path: "/", keepsAnswer: true, leavesReceipt: true },
  { path: "/" },
  { path: "/", owner: "ann" },
];

const pick = (list, choice) => list[choice % list.length];
/** Picks one of the last three, which are the likeliest to be alive. */
const recent = (list, choice) => pick(list.slice(-3).reverse(), choice);
const remove = (list, item) => list.splice(list.indexOf(item), 1);

/** A method that takes a `move` makes some steps, which its random fields choose. */
export class Player {
  #table;
  #limits;
  #serial = 0;
  #requests = [];
  #uploads = [];
  #runs = [];
  #answers = [];

  constructor(table, limits) {
    this.#table = table;
    this.#limits = limits;
  }

  /** Starts the first packet of a request. */
  open(move) {
    const index = move.odd ? move.index % move.count : 0;
    return this.#admit(move, this.#caller(move), { index, count: move.count });
  }

  /** Starts a later packet. */
  follow(move) {
    const request = recent(this.#requests, move.choice);
    return request && this.#admit(move, this.#caller(move, request), {
      index: move.index,
      requestId: request.id,
      count: move.flag && move.odd ? move.count : undefined,
    });
  }

  async grow(move, upload = recent(this.#uploads, move.choice)) {
    if (!upload) return;
    const part = this.#bytes(move.size);
    if (await this.#reserve(upload, part)) {
      await this.#table.call("spill", upload.caller, upload.name, part);
    }
  }

  async commit(move, upload = recent(this.#uploads, move.choice)) {
    if (!upload) return;
    const { caller, name } = upload;
    const body = this.#bytes(move.size);
    if (!await this.#reserve(upload, body)) return;
    remove(this.#uploads, upload);
    const tag = move.flag ? `tag${this.#serial}` : undefined;
    const result = await this.#table.call("commit", caller, name, body, tag);
    return this.#noteCommitment(caller, result);
  }

  async abandon(move, upload = recent(this.#uploads, move.choice)) {
    if (!upload) return;
    remove(this.#uploads, upload);
    await this.#table.call("abandon", upload.caller, upload.name);
  }

  async sendFirst(move) {
    const upload = await this.open(move);
    return upload && await this.commit(move, upload);
  }

  /** Sends a request of one packet while a copy of that is on its way. */
  async overtake(move) {
    const copy = await this.open({ ...move, count: 1 });
    await this.sendFirst({ ...move, count: 1 });
    if (move.flag) await this.commit(move, copy);
  }

  /** Takes a transfer over just before a packet's commit. */
  async shutOut(move) {
    const upload = await this.open(move);
    if (!upload?.caller.key) return;
    await this.grow(move, upload);
    await this.takeOver(move, upload.caller);
    if (!this.#uploads.includes(upload)) return;
    await this.commit({ ...move, size: 0 }, upload);
  }

  /** Sends a request of unknown length, and repeats its seal. */
  async stream(move) {
    await this.sendFirst({ ...move, count: Infinity });
    await this.seal({ ...move, choice: 0 });
    await this.seal({ ...move, choice: 0 });
  }

  async sendLater(move) {
    const upload = await this.follow(move);
    if (upload) await this.commit(move, upload);
  }

  async seal(move) {
    const request = recent(this.#requests, move.choice);
    if (!request) return;
    const caller = this.#caller(move, request);
    const result = await this.#table.call("seal", caller, this.#name(), {
      requestId: request.id,
      count: move.index % 2 + 1,
    });
    this.#noteCommitment(caller, result);
  }

  async take(move, run = recent(this.#runs, move.choice)) {
    if (!run) return;
    const { caller, whole } = run;
    run.hasTaken = true;
    if (!move.flag || move.odd) {
      await this.#table.call("take", caller, whole.transfer, move.index);
    }
    if (move.flag) await this.#table.call("takeAll", caller, whole);
  }

  async readAll(move, run = recent(this.#runs, move.choice)) {
    if (run) await this.#table.call("readAll", run.caller, run.whole);
  }

  async reopen(move, run = recent(this.#runs, move.choice)) {
    if (!run || run.hasTaken || run.lastAppend) return;
    remove(this.#runs, run);
    const { caller, whole } = run;
    const result = await this.#table.call("reopen", caller, whole.transfer);
    this.#noteCommitment(caller, result);
    if (move.odd) await this.readAll(move, run);
    return result.id;
  }

  /** Reopens a request, perhaps after another has come, and runs it again. */
  async rerun(move) {
    const run = await this.sendFirst({ ...move, count: 1 });
    if (!run) return;
    await this.readAll(move, run);
    if (move.choice === 2) await this.open({ ...move, who: 1 });
    if (await this.reopen(move, run) === undefined) return;
    const again = { ...move, choice: 0, index: 0 };
    await (move.flag ? this.seal(again) : this.sendLater(again));
    await this.readAll(again);
  }

  async renew(move, run = recent(this.#runs, move.choice)) {
    if (run) await this.#table.call("renew", run.caller, run.whole.transfer);
  }

  async append(move, run = recent(this.#runs, move.choice)) {
    if (!run || run.lastAppend && run.lastAppend !== "appended") return;
    const sizes = move.flag ? [move.size, 900] : [move.size];
    const packets = sizes.map((size) => this.#bytes(size));
    const { caller, whole: { transfer } } = run;
    run.lastAppend = await this.#table.call(
      "append",
      caller,
      transfer,
      packets,
    );
  }

  async finish(move, run = recent(this.#runs, move.choice)) {
    if (!run) return;
    if (!run.lastAppend) await this.append(move, run);
    remove(this.#runs, run);
    const { caller, whole } = run;
    const { id } = await this.#table.call("finish", caller, whole.transfer, {
      summary: `summary ${this.#serial}${move.flag ? "é" : ""}`,
      failed: move.odd || run.lastAppend !== "appended",
    });
    if (move.odd) await this.renew(move, run);
    if (id === undefined) return;
    this.#answers.push({ caller, id });
    return this.#answers.at(-1);
  }

  async read(move) {
    const answer = recent(this.#answers, move.choice);
    if (!answer) return;
    await this.#table.call(
      "read",
      this.#caller(move, answer),
      move.index,
      answer.id,
    );
  }

  /** Asks for an answer by key alone, which a server never does while packets are missing. */
  async readByKey(move) {
    const caller = this.#keyedCaller(move);
    const { state } = await this.#table.call("inspect", caller);
    if (state !== "receiving") {
      await this.#table.call("read", caller, move.index % 2);
    }
  }

  /** Takes a request of one packet to the end of its answer. */
  async exchange(move) {
    const run = await this.sendFirst({ ...move, count: 1 });
    const answer = run && await this.finish(move, run);
    for (let index = 0, count = 1; answer && index < count; index++) {
      ({ count } = await this.#table.call(
        "read",
        answer.caller,
        index,
        answer.id,
      ));
    }
    if (answer?.caller.leavesReceipt) await this.leaveReceipt(move, answer);
  }

  async leaveReceipt(move, answer = recent(this.#answers, move.choice)) {
    if (!answer?.caller.key) return;
    await this.#table.call("leaveReceipt", answer.caller, {
      text: `receipt ${this.#serial} é\n`,
      isWhole: move.choice < 2,
      ...move.flag && { lifeMs: 1_800_000 },
    });
  }

  async collectReceipts() {
    for (const caller of CALLERS.filter(({ key }) => key)) {
      await this.#table.call("receipt", { ...caller, limits: this.#limits[0] });
    }
  }

  async release(move) {
    await this.#table.call("release", this.#keyedCaller(move));
  }

  async inspect(move) {
    const range = { start: move.index % 2, end: move.flag ? 2 : 5 };
    await this.#table.call("inspect", this.#keyedCaller(move), range);
  }

  async takeOver(move, caller = this.#keyedCaller(move)) {
    const { requestId: id } = await this.#table.call("takeOver", caller, {
      trim: move.flag,
    });
    if (id !== undefined) this.#requests.push({ caller, id });
  }

  /** Ends all uploads and runs first, since those do not outlast a process. */
  async restart(move) {
    for (const upload of [...this.#uploads]) await this.abandon(move, upload);
    for (const run of [...this.#runs]) await this.finish(move, run);
    await this.#table.restart();
  }

  /** The caller that made `earlier`, or now and then a stranger, through any wrapper. */
  #caller({ who, wrapper, stranger, odd, flag }, earlier) {
    const caller = earlier && !stranger ? earlier.caller : CALLERS[who];
    const limits = pick(this.#limits, wrapper);
    return odd && caller.key
      ? { ...caller, limits, keepsAnswer: flag }
      : { ...caller, limits };
  }

  #keyedCaller(move) {
    const busy = [...this.#requests.slice(-1), ...this.#uploads, ...this.#runs];
    const keyed = busy.filter(({ caller }) => caller.key);
    const who = move.who % CALLERS.filter(({ key }) => key).length;
    return this.#caller({ ...move, who }, [...keyed, undefined][move.choice]);
  }

  async #admit({ size, declares }, caller, packet) {
    const name = this.#name();
    const head = `head ${this.#serial} é`;
    const result = await this.#table.call("admit", caller, name, {
      ...packet,
      ...declares === "packet" && { length: size },
      ...declares === "request" && { requestLength: 2500 },
      head,
    });
    if (result !== "admitted") return;
    this.#uploads.push({ caller, name });
    return this.#uploads.at(-1);
  }

  async #reserve(upload, { length }) {
    if (length === 0) return true;
    const { caller, name } = upload;
    const result = await this.#table.call("reserve", caller, name, length);
    if (result !== "reserved") await this.abandon({}, upload);
    return result === "reserved";
  }

  #noteCommitment(caller, result) {
    if (result.id !== undefined) this.#requests.push({ caller, id: result.id });
    if (!result.transfer) return;
    this.#runs.push({ caller, whole: result });
    return this.#runs.at(-1);
  }

  /** A name in the form of a UUID. They do not sort in the order of their making. */
  #name() {
    const start = (++this.#serial * 0x9e3779b1 >>> 0).toString(16);
    return `${start.padStart(8, "0")}-0000-4000-8000-000000000000`;
  }

  #bytes(size) {
    return utf8("".padEnd(size, `${++this.#serial} `));
  }
}
