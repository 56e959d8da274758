// Choosing a boundary, and making sure that a part does not contain it.
import { show } from "../../internal/check_option.ts";
import { fromByteString } from "../../internal/byte_string.ts";
import { MultipartError } from "../error.ts";
import { Machine } from "../parse/machine.ts";
import { resolveLimits } from "../parse/options.ts";

const DEFAULT_LIMITS = resolveLimits({});

/** A boundary that nobody can guess, and so nobody can have put in a part. */
export function randomBoundary(): string {
  return crypto.randomUUID().replaceAll("-", "");
}

/** Reads a part as a receiver would, and throws if it would end too soon. */
export class BoundaryGuard {
  #boundary: string;
  #machine: Machine;
  #written = 0;

  /** `subject` names the part in the error. */
  constructor(boundary: string, subject: string) {
    this.#boundary = boundary;
    // Many receivers take a bare LF for the line end, so this one does too.
    const opening = fromByteString(`--${boundary}\n\n`);
    let read = 0;
    this.#machine = new Machine({ boundary }, DEFAULT_LIMITS, {
      header() {},
      body: (chunk, final) => {
        read += chunk.length;
        if (!final || read >= this.#written) return;
        throw new MultipartError(
          "boundary_in_part",
          `${subject} contains the boundary ${show(boundary)} as a delimiter`,
          read,
        );
      },
    });
    this.#machine.write(opening);
  }

  /** Checks the next bytes of the part. */
  write(chunk: Uint8Array): void {
    this.#written += chunk.length;
    this.#machine.write(chunk);
  }

  /** Checks the part's last bytes, which a delimiter will follow. */
  end(): void {
    this.#machine.write(fromByteString(`\r\n--${this.#boundary}--\r\n`));
  }
}

/** Runs a {@linkcode BoundaryGuard} over a part that is all in memory. */
export function guardPart(
  boundary: string,
  subject: string,
  pieces: Uint8Array[],
): void {
  const guard = new BoundaryGuard(boundary, subject);
  for (const piece of pieces) guard.write(piece);
  guard.end();
}
