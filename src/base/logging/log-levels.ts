import type { LogLevel } from './logger.js';

const BY_VERBOSITY: readonly LogLevel[] = ['silent', 'error', 'warn', 'info', 'debug', 'trace'];

/** Ocsigen's levels. The last three are those of `-v`, `-V` and `--debug`, in both servers. */
const OCSIGEN_LEVELS = new Map<string, LogLevel>([
  ['fatal', 'error'],
  ['error', 'error'],
  ['warning', 'warn'],
  ['notice', 'info'],
  ['info', 'debug'],
  ['debug', 'trace'],
]);

/**
 * The levels set by Ocsigen's command `logs:SECTION [LEVEL]`. These logs have no sections, so the most verbose level
 * holds for all. It is never below that of the command line, at which the sections that were not named remain.
 */
export class LogLevels {
  readonly #initial: LogLevel;
  readonly #sections = new Map<string, LogLevel>();

  constructor(initial: LogLevel) {
    this.#initial = initial;
  }

  get current(): LogLevel {
    const asked = [this.#initial, ...this.#sections.values()];
    return BY_VERBOSITY.findLast((level) => asked.includes(level)) ?? this.#initial;
  }

  /** Without a level's name, the section is reset. */
  set(section: string, name: string | undefined): void {
    const level = OCSIGEN_LEVELS.get(name?.toLowerCase() ?? '');
    if (level) this.#sections.set(section, level);
    else if (name === undefined) this.#sections.delete(section);
    else throw new Error(`expected one of ${[...OCSIGEN_LEVELS.keys()].join(', ')}, got "${name}"`);
  }
}
