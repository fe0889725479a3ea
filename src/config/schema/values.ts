/** The forms that an attribute or an element's text may take. They follow the converters in `elements/values.ts`. */
import type { AttributeSpec } from '../../base/elements/attributes.js';
import type { Bounds } from '../../base/elements/values.js';

/** A value is valid if it has any one of these forms, or holds a `${NAME}`. */
export interface ValueType {
  /** Validators name the type in their errors, so this should say what is expected. */
  readonly name: string;
  /** The words that editors offer. */
  readonly words?: readonly string[];
  /** Regular expressions in XML Schema's dialect. */
  readonly patterns?: readonly string[];
  readonly number?: Bounds & { readonly whole: boolean };
}

/** A pattern for `word` in any case, for which XML Schema has no flag. */
export function anyCase(word: string): string {
  return Array.from(word.trim().replace(/\s+/g, ' '), (character) => {
    const [lower, upper] = [character.toLowerCase(), character.toUpperCase()];
    return lower === upper ? character.replace(/[\\.?*+{}()[\]|]/, '\\$&') : `[${lower}${upper}]`;
  }).join('');
}

export const SIZE: ValueType = {
  name: 'size',
  words: ['infinity'],
  patterns: ['[0-9]+(\\.[0-9]+)? ?([kKMGT]i?)?[Bo]?'],
};

export const CHARSET: ValueType = { name: 'charset-name', words: ['utf-8'], patterns: ['[A-Za-z0-9_.:+\\-]*'] };

export const BOOLEAN: ValueType = {
  name: 'true-or-false',
  words: ['true', 'false'],
  patterns: ['true', 'false', 'yes', 'no'].map(anyCase),
};

export function oneOf(words: readonly string[], name = words.join('-or-')): ValueType {
  return { name, words, patterns: words.map(anyCase) };
}

export function numeric(type: 'integer' | 'number', { min = 0, max }: Bounds = {}): ValueType {
  return {
    name: `${type}-from-${min}${max === undefined ? '' : `-to-${max}`}`,
    number: { whole: type === 'integer', min, max: max ?? Number.MAX_SAFE_INTEGER },
  };
}

/** Only a plain number of seconds is checked against the bounds. */
export function duration(bounds?: Bounds): ValueType {
  const { name, number } = numeric('number', bounds);
  return { name: `time-or-${name}`, ...(number && { number }), patterns: ['([0-9]+(\\.[0-9]+)? ?(ms|[smhdwy]) ?)+'] };
}

/** `undefined` stands for any text. `attribute` is the name of the attribute that has the value, if one does. */
export function valueTypeOf(spec: AttributeSpec, attribute?: string): ValueType | undefined {
  const { type = 'string' } = spec;
  if (typeof type !== 'string') return oneOf(type);
  switch (type) {
    case 'boolean':
      // Ocsigen also takes the attribute's own name for "true".
      if (attribute === undefined || attribute !== attribute.toLowerCase()) return BOOLEAN;
      return {
        ...BOOLEAN,
        name: `${attribute}-${BOOLEAN.name}`,
        patterns: [...(BOOLEAN.patterns ?? []), anyCase(attribute)],
      };
    case 'integer':
    case 'number':
      return numeric(type, spec);
    case 'size':
      return SIZE;
    case 'duration':
      return duration(spec);
    case 'charset':
      return CHARSET;
    default:
      return undefined;
  }
}

/** The form of a setting, which may also be empty. */
export function orEmpty(value: ValueType): ValueType {
  return { ...value, name: `${value.name}-or-empty`, patterns: [...(value.patterns ?? []), ''] };
}
