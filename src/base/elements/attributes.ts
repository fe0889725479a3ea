import { ConfigError, messageOf, type Problem } from '../diagnostics/problem.js';
import { nearest, suggest } from '../diagnostics/suggest.js';
import type { Pattern } from '../patterns/pattern.js';
import type { Templates } from '../patterns/templates.js';
import { attributePosition, type Element } from './element.js';
import {
  type Bounds,
  parseBoolean,
  parseCharset,
  parseDuration,
  parseInteger,
  parseNumber,
  parseSize,
} from './values.js';

/** What each attribute type converts to. */
interface Converted {
  string: string;
  boolean: boolean;
  integer: number;
  number: number;
  size: number;
  /** Seconds. */
  duration: number;
  charset: string;
  pattern: Pattern;
  'url-template': Templates['url'];
  'file-template': Templates['file'];
  'text-template': Templates['text'];
}

/** `type` is `string` unless given; a list allows those words alone. `min` (default 0) and `max` bound numbers. */
export interface AttributeSpec extends Bounds {
  readonly type?: keyof Converted | readonly string[];
  readonly required?: boolean;
  readonly default?: string | number | boolean;
  /** Built-in extensions that are loaded if the main configuration gives a tag this attribute. */
  readonly requires?: readonly string[];
  /** One line, which editors show through `ozoned schema`. */
  readonly description?: string;
}

export type AttributeSpecs = Readonly<Record<string, AttributeSpec>>;

type ValueOf<Spec> = Spec extends { type: infer Type }
  ? Type extends keyof Converted
    ? Converted[Type]
    : Type extends readonly (infer Word)[]
      ? Word
      : never
  : string;

/** The converted attributes that `Specs` declares. */
export type AttributeValues<Specs> = {
  readonly [Name in keyof Specs]: Specs[Name] extends { required: true } | { default: unknown }
    ? ValueOf<Specs[Name]>
    : ValueOf<Specs[Name]> | undefined;
};

/** What conversion needs to know of the file that the element stands in. */
export interface AttributeScope {
  pattern(source: string, element: Element, attribute: string): Pattern;
  template<Kind extends keyof Templates>(
    source: string,
    kind: Kind,
    groups: number | undefined,
    element: Element,
    attribute: string,
  ): Templates[Kind];
}

export const ATTRIBUTE_TYPES: readonly (keyof Converted)[] = [
  'string',
  'boolean',
  'integer',
  'number',
  'size',
  'duration',
  'charset',
  'pattern',
  'url-template',
  'file-template',
  'text-template',
];

/** Checks and converts an element's attributes. Throws a `ConfigError` with everything that is wrong with them. */
export function readAttributes<const Specs extends AttributeSpecs>(
  element: Element,
  specs: Specs,
  scope?: AttributeScope,
): AttributeValues<Specs> {
  const problems: Problem[] = [];
  const known = Object.keys(specs);
  const misspelt = new Set<string | undefined>();
  for (const name of Object.keys(element.attributes).filter((name) => !known.includes(name))) {
    const position = attributePosition(element, name);
    problems.push({
      message: `unknown attribute "${name}" on <${element.name}>`,
      position,
      hint: suggest(name, known),
    });
    misspelt.add(nearest(name, known));
  }

  const values: Record<string, unknown> = {};
  let groups: number | undefined;
  const convert = (name: string, text: string, spec: AttributeSpec): unknown => {
    const { type = 'string' } = spec;
    if (typeof type !== 'string') return oneOf(text, type);
    switch (type) {
      case 'string':
        return text;
      case 'boolean':
        return parseBoolean(text, name);
      case 'integer':
        return parseInteger(text, spec);
      case 'number':
        return parseNumber(text, spec);
      case 'size':
        return parseSize(text);
      case 'duration':
        return parseDuration(text, spec);
      case 'charset':
        return parseCharset(text);
      case 'pattern': {
        const pattern = scope?.pattern(text, element, name);
        groups = Math.max(groups ?? 0, pattern?.groups ?? 0);
        return pattern;
      }
      case 'url-template':
        return scope?.template(text, 'url', groups, element, name);
      case 'file-template':
        return scope?.template(text, 'file', groups, element, name);
      case 'text-template':
        return scope?.template(text, 'text', groups, element, name);
    }
  };

  // Patterns go first, so that a template can be checked against their groups.
  const rank = ({ type }: AttributeSpec): number => (type === 'pattern' ? 0 : 1);
  const patternsFirst = Object.entries(specs).sort(([, a], [, b]) => rank(a) - rank(b));
  for (const [name, spec] of patternsFirst) {
    const text = Object.hasOwn(element.attributes, name) ? element.attributes[name] : undefined;
    try {
      if (text !== undefined) values[name] = convert(name, text, spec);
      else if (typeof spec.default === 'string') values[name] = convert(name, spec.default, spec);
      else values[name] = spec.default;
    } catch (error) {
      const message = `bad "${name}" on <${element.name}>: ${messageOf(error)}`;
      problems.push({ message, position: attributePosition(element, name) });
    }
    if (text === undefined && spec.required && !misspelt.has(name)) {
      const message = `<${element.name}> needs the attribute "${name}"`;
      problems.push({ message, position: element.position, hint: `Add ${name}="...".` });
    }
  }
  if (problems.length > 0) throw new ConfigError(problems);
  return values as AttributeValues<Specs>;
}

/** Returns the word that `text` is, in any case. */
export function oneOf<const Word extends string>(text: string, words: readonly Word[]): Word {
  const word = words.find((candidate) => candidate.toLowerCase() === text.toLowerCase());
  if (word === undefined) throw new Error(`expected ${words.map((one) => `"${one}"`).join(' or ')}, got "${text}"`);
  return word;
}
