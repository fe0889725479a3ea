/** Converters for the text of attributes and settings. Each throws an error that says what it expects. */

const SIZE = /^(\d+(?:\.\d+)?)\s*(?:([kKMGT]|[mg]$)(i?)([Bo]?)|[Bo])?$/;

/** `own` is the attribute's name, which Ocsigen also takes for "true": `temporary="temporary"`. */
export function parseBoolean(text: string, own?: string): boolean {
  const word = text.toLowerCase();
  if (word === 'true' || word === 'yes' || word === own) return true;
  if (word === 'false' || word === 'no') return false;
  throw new Error(`expected "true" or "false", got "${text}"`);
}

export interface Bounds {
  readonly min?: number;
  readonly max?: number;
}

export function parseNumber(text: string, { min = 0, max = Number.MAX_SAFE_INTEGER }: Bounds = {}): number {
  if (!/^-?\d+(\.\d+)?$/.test(text)) throw new Error(`expected a number, got "${text}"`);
  const value = Number(text);
  if (value < min) throw new Error(`expected at least ${min}, got ${text}`);
  if (value > max) throw new Error(`expected at most ${max}, got ${text}`);
  return value;
}

export function parseInteger(text: string, bounds?: Bounds): number {
  if (!/^-?\d+$/.test(text)) throw new Error(`expected a whole number, got "${text}"`);
  return parseNumber(text, bounds);
}

const SECONDS_IN: Readonly<Record<string, number>> = {
  ms: 0.001,
  s: 1,
  m: 60,
  h: 3600,
  d: 86_400,
  w: 604_800,
  y: 31_536_000,
};
const AMOUNT_OF_TIME = /(\d+(?:\.\d+)?) ?(ms|[smhdwy]) ?/g;

/**
 * A time in seconds: a plain number, or amounts with the units `ms`, `s`, `m`, `h`, `d`, `w` and `y`. A capital is refused,
 * since nginx takes `M` for months.
 *
 * @example
 * parseDuration('1h30m'); // 5400
 */
export function parseDuration(text: string, { min = 0, max = Number.MAX_SAFE_INTEGER }: Bounds = {}): number {
  const isPlain = /^-?\d+(\.\d+)?$/.test(text);
  if (!isPlain && (text === '' || text.replace(AMOUNT_OF_TIME, '') !== '')) {
    throw new Error(`expected a number of seconds, or a time such as 30s, 5m, 1h or 7d, got "${text}"`);
  }
  const parts = Array.from(
    text.matchAll(AMOUNT_OF_TIME),
    ([, amount, unit = '']) => Number(amount) * (SECONDS_IN[unit] ?? 0),
  );
  const value = isPlain ? Number(text) : Math.round(parts.reduce((sum, part) => sum + part) * 1e6) / 1e6;
  if (value < min) throw new Error(`expected at least ${min} s, got ${text}`);
  if (value > max) throw new Error(`expected at most ${max} s, got ${text}`);
  return value;
}

/**
 * A size in bytes. `kB` and `Mo` are decimal; `k`, `kiB` and `Mio` are binary.
 *
 * @example
 * parseSize('2kB'); // 2000
 */
export function parseSize(text: string): number {
  if (text === 'infinity') return Number.POSITIVE_INFINITY;
  const [, amount, prefix, binary, unit] = SIZE.exec(text) ?? [];
  if (amount === undefined) throw new Error(`expected a size such as 500kB, 8MiB or infinity, got "${text}"`);
  const power = prefix ? 'KMGT'.indexOf(prefix.toUpperCase()) + 1 : 0;
  return Math.floor(Number(amount) * (unit && !binary ? 1000 : 1024) ** power);
}

/** A charset's name, or nothing, which means that no charset is announced. */
export function parseCharset(text: string): string {
  if (!/^[\w.:+-]*$/.test(text)) throw new Error(`expected a charset such as utf-8, got "${text}"`);
  return text;
}
