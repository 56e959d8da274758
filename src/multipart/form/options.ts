import { checkLimit } from "../../internal/check_option.ts";
import { MultipartError } from "../error.ts";
import {
  type Limits,
  type MultipartOptions,
  resolveLimits,
} from "../parse/options.ts";
import type { MultipartPart } from "../parse/part.ts";

/** Options for {@linkcode parseFormData}. `Infinity` lifts a limit. */
export interface FormDataOptions extends MultipartOptions {
  /**
   * Takes each file as it arrives, one at a time, in place of memory. What it
   * returns becomes the entry; if that is nothing, the file has none. What it
   * leaves unread is skipped. It does not run for a file input left empty.
   */
  onFile?: (
    part: MultipartPart,
  ) => string | Blob | null | void | Promise<string | Blob | null | void>;
  /**
   * Most entries that are not files.
   * @default {1000}
   */
  maxFields?: number;
  /**
   * Most bytes in one field's value. The default is 1 MiB.
   * @default {1_048_576}
   */
  maxFieldSize?: number;
  /**
   * Most bytes in all fields' names and values, which stay in memory even with
   * `onFile`. The default is `maxFieldSize` and 15 MiB more.
   */
  maxTotalFieldSize?: number;
  /**
   * Most files.
   * @default {100}
   */
  maxFiles?: number;
  /**
   * Most bytes in one file. The default is `maxTotalSize` if that is given, and
   * otherwise 64 MiB.
   */
  maxFileSize?: number;
  /**
   * Most bytes of input, both before and after a Content-Encoding is undone.
   * The default is `maxFileSize` plus `maxTotalFieldSize`.
   */
  maxTotalSize?: number;
}

const MIB = 1024 * 1024;
const CODES = {
  maxFields: ["too_many_parts", "too many fields"],
  maxFiles: ["too_many_parts", "too many files"],
  maxFieldSize: ["part_too_large", "a field is too large"],
  maxFileSize: ["part_too_large", "a file is too large"],
  maxHeaderSize: ["header_too_large", "a field's name is too long"],
  maxTotalFieldSize: ["body_too_large", "the fields are too large"],
  maxTotalSize: ["body_too_large", "the body is too large"],
} as const;

/** The name of a limit on a form. */
export type FormLimitName = keyof typeof CODES;

/** The limits, checked and with their defaults. */
export type FormLimits = Record<FormLimitName, number> & { reader: Limits };

/** Checks the options. Defaults follow the limits given, so as not to undercut them. */
export function resolveFormLimits(options: FormDataOptions): FormLimits {
  const limit = (name: FormLimitName, fallback: number): number =>
    checkLimit(
      name,
      options[name] ?? Math.min(fallback, Number.MAX_SAFE_INTEGER),
      0,
    );
  const reader = resolveLimits(options);
  const maxFields = limit("maxFields", 1000);
  const maxFiles = limit("maxFiles", 100);
  const maxFieldSize = limit("maxFieldSize", MIB);
  const maxTotalFieldSize = limit("maxTotalFieldSize", maxFieldSize + 15 * MIB);
  const maxFileSize = limit("maxFileSize", options.maxTotalSize ?? 64 * MIB);
  const maxTotalSize = limit("maxTotalSize", maxFileSize + maxTotalFieldSize);
  reader.maxTotalSize = maxTotalSize;
  reader.maxParts = options.maxParts === undefined
    ? Number.MAX_SAFE_INTEGER
    : reader.maxParts;
  return {
    maxFields,
    maxFiles,
    maxFieldSize,
    maxFileSize,
    maxHeaderSize: reader.maxHeaderSize,
    maxTotalFieldSize,
    maxTotalSize,
    reader,
  };
}

/** The error for a form that passes the limit `name` in the entry at `offset`. */
export function overLimit(
  limits: FormLimits,
  name: FormLimitName,
  offset: number,
): MultipartError {
  const [code, problem] = CODES[name];
  const message = `Cannot parse form at byte ${offset}: ${problem}: ` +
    `${name} is ${limits[name]}`;
  return new MultipartError(code, message, offset);
}
