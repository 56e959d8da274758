// Picks the command, and turns whatever it throws into one line and an exit code.
import { show } from "../internal/check_option.ts";
import { Arguments, type Command, helpOf, UsageError } from "./arguments.ts";
import { AlreadyReported, inFlagWords } from "./failure.ts";
import { get } from "./get.ts";
import { index } from "./index.ts";
import { parts } from "./parts.ts";
import { send } from "./send.ts";
import { serve } from "./serve.ts";
import { print, report } from "./terminal.ts";

/** The same as in deno.json, which a test checks. */
const VERSION = "0.3.0";
const COMMANDS = new Map<string, Command>(
  Object.entries({ serve, get, index, send, parts }),
);

const HELP = `Usage: piecewise COMMAND [OPTIONS]

Commands:
${
  [...COMMANDS].map(([name, { summary }]) => `  ${name.padEnd(7)}${summary}`)
    .join("\n")
}

Each command has --help. piecewise --version prints the version.

Example:
  piecewise get https://example.com/world.bin
`;

/** Runs a command line, and gives the exit code. */
export async function main(args: string[]): Promise<number> {
  const [name, ...rest] = args[0] === "--" ? args.slice(1) : args;
  const command = COMMANDS.get(name);
  try {
    if (command) {
      const given = new Arguments(command, rest);
      if (given.has("help")) await print(helpOf(name, command));
      else await command.run(given);
    } else if (name === "--version" || name === "-V") {
      await print(`piecewise ${VERSION}\n`);
    } else if (name === "--help" || name === "-h" || name === "help") {
      const topic = COMMANDS.get(rest[0]);
      await print(topic ? helpOf(rest[0], topic) : HELP);
    } else {
      const problem = name ? `Unknown command ${show(name)}` : "No command";
      const names = [...COMMANDS.keys()].join(", ");
      throw new UsageError(`${problem}: choose from ${names}`);
    }
    return 0;
  } catch (error) {
    // The reader of our output has seen enough, as `head` does.
    if (error instanceof Deno.errors.BrokenPipe) return 0;
    if (error instanceof AlreadyReported) return 1;
    let message = inFlagWords(error);
    const isUsage = error instanceof UsageError;
    if (isUsage) {
      message += `. See piecewise ${command ? `${name} ` : ""}--help`;
    }
    report(message);
    return isUsage ? 2 : 1;
  }
}
