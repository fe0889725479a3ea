/** What the declarations in `server-settings.ts` are made of. */
import { availableParallelism } from 'node:os';
import { resolve } from 'node:path';
import { oneOf } from '../base/elements/attributes.js';
import type { Element } from '../base/elements/element.js';
import {
  type Bounds,
  parseBoolean,
  parseCharset,
  parseDuration,
  parseInteger,
  parseSize,
} from '../base/elements/values.js';
import type { ConfigReader } from './reader.js';
import * as forms from './schema/values.js';
import type { Declaration } from './schema/xsd.js';

/** An element of `<server>` that sets a value of type `T`. */
export interface Setting<T> extends Declaration {
  /** Its tag and any aliases, unless its only tag is its key in lower case. */
  readonly tags?: readonly string[];
  /** Whether it may occur again without overriding itself. */
  readonly repeats?: boolean;
  initial(): T;
  /** `undefined` leaves the value as it is. */
  read(element: Element, reader: ConfigReader, old: T): T | undefined;
}

/** How the server parses a kind of text, and the form that the schema allows for it. Without a form, it allows any. */
interface TextType<T> {
  parse(text: string): T;
  readonly form?: forms.ValueType;
}

interface Options {
  readonly description: string;
  readonly tags?: readonly string[];
}

/** A setting written `<name>text</name>`. An empty one is ignored. Its `default` is text, as a user would write it. */
export function text<T>(type: TextType<T>, options: Options & { readonly default: string }): Setting<T>;
export function text<T>(type: TextType<T>, options: Options): Setting<T | undefined>;
export function text<T>({ parse, form }: TextType<T>, options: Options & { default?: string }): Setting<T | undefined> {
  return {
    ...options,
    text: form ? forms.orEmpty(form) : 'string',
    initial: () => (options.default === undefined ? undefined : parse(options.default)),
    read: (element, reader) => (reader.hasText(element) ? parse(element.text) : undefined),
  };
}

/** A setting written `<name/>`. */
export function flag(options: Options): Setting<boolean> {
  return {
    ...options,
    default: false,
    text: forms.orEmpty(forms.BOOLEAN),
    initial: () => false,
    read: (element, reader) => (reader.hasText(element) ? parseBoolean(element.text) : true),
  };
}

/** A positive count that is unlimited by default. */
export function limit(description: string): Setting<number> {
  const setting = text(integer({ min: 1 }), { description: `${description} Default: no limit.` });
  return { ...setting, initial: () => Number.POSITIVE_INFINITY } as Setting<number>;
}

export function integer(bounds?: Bounds): TextType<number> {
  return { parse: (text) => parseInteger(text, bounds), form: forms.numeric('integer', bounds) };
}

export function word<const Word extends string>(words: readonly Word[], name?: string): TextType<Word> {
  return { parse: (text) => oneOf(text, words), form: forms.oneOf(words, name) };
}

export const STRING: TextType<string> = { parse: (text) => text };
export const PATH: TextType<string> = { parse: (text) => resolve(text) };
export const SIZE: TextType<number> = { parse: parseSize, form: forms.SIZE };
export const CHARSET: TextType<string> = { parse: parseCharset, form: forms.CHARSET };

const WORKER_BOUNDS = { min: 1, max: 256 };

export const WORKERS: TextType<number> = {
  parse: (text) => (text === 'auto' ? availableParallelism() : parseInteger(text, WORKER_BOUNDS)),
  form: { ...forms.numeric('integer', WORKER_BOUNDS), name: 'auto-or-1-to-256', words: ['auto'] },
};

/** Timers cannot wait longer. */
const MAX_SECONDS = 2_000_000;
const TIMEOUT_BOUNDS = { min: 0.001, max: MAX_SECONDS };
const NO_TIMEOUT = { name: 'seconds-or-notimeout', words: ['notimeout'] };

export const SECONDS: TextType<number> = {
  parse: (text) => parseDuration(text, { max: MAX_SECONDS }),
  form: forms.duration({ max: MAX_SECONDS }),
};

/** A number of seconds, or `notimeout`. */
export const WAIT: TextType<number> = {
  parse: (text) => (text === 'notimeout' ? Number.POSITIVE_INFINITY : SECONDS.parse(text)),
  form: { ...SECONDS.form, ...NO_TIMEOUT },
};

/**
 * A timeout, where 0 or `notimeout` means none. That is kept as the longest wait, 23 days, and not as `Infinity`: a timer
 * given that fires at once, and extensions make timers from `<servertimeout>`.
 */
export const TIMEOUT: TextType<number> = {
  parse: (text) =>
    text === 'notimeout' || parseDuration(text) === 0 ? MAX_SECONDS : parseDuration(text, TIMEOUT_BOUNDS),
  form: {
    ...forms.duration(TIMEOUT_BOUNDS),
    ...NO_TIMEOUT,
    patterns: ['-?0+(\\.0+)?', ...(forms.duration().patterns ?? [])],
  },
};
