/**
 * Writes declarations as an XML Schema 1.0, the version that libxml2 and editors read.
 *
 * Each declaration becomes a named type, and each list of children a named group, so they may refer to each other in
 * cycles, as sites and conditions do. Only `<ocsigen>` is a global element. All others are local, because one name can
 * mean several things: `<port>` is a setting in `<server>` and a condition in `<if>`.
 */
import type { AttributeSpec } from '../../base/elements/attributes.js';
import { documentation, type Lines, xs } from './markup.js';
import { type ValueType, valueTypeOf } from './values.js';

/** An `ElementSpec`, or one of the core's elements, whose values have more forms than an extension can declare. */
export interface Declaration {
  readonly description?: string | undefined;
  /** What holds without this element. */
  readonly default?: AttributeSpec['default'];
  readonly attributes?: 'any' | Readonly<Record<string, AttributeSpec & { readonly value?: ValueType }>> | undefined;
  readonly children?: 'any' | keyof NamedLists | Declarations | undefined;
  readonly text?: AttributeSpec['type'] | ValueType | undefined;
}

export type Declarations = Readonly<Record<string, Declaration>>;

/** The lists of children that a declaration can name. */
export interface NamedLists {
  readonly steps: Declarations;
  readonly 'password-methods': Declarations;
}

const VARIABLE = '.*[$]\\{[^}]+\\}.*';
const MANY = { minOccurs: '0', maxOccurs: 'unbounded' };
const BLANK = xs('restriction', { base: 'xs:token' }, xs('length', { value: '0' }));

/** A schema without a namespace cannot declare a name with a prefix. */
const isDeclarable = (name: string): boolean => /^[\p{L}_][\p{L}\p{Nd}_.-]*$/u.test(name) && name !== 'xmlns';

function describe({ description, default: fallback = '' }: Declaration | AttributeSpec): Lines {
  return documentation([description, fallback === '' ? '' : `Default: ${fallback}`].filter(Boolean).join(' '));
}

export function writeXsd(server: Declaration, lists: NamedLists): string {
  const writer = new Writer(lists);
  const root = xs(
    'element',
    { name: 'ocsigen' },
    documentation('The root of a configuration. It holds one server element.'),
    xs('complexType', {}, xs('sequence', {}, writer.element('server', server))),
  );
  return [
    '<?xml version="1.0" encoding="UTF-8"?>',
    '<!-- Made by "ozoned schema". Run that again after an upgrade, or after loading another extension. -->',
    ...xs('schema', { 'xmlns:xs': 'http://www.w3.org/2001/XMLSchema' }, root, ...writer.definitions.values()),
    '',
  ].join('\n');
}

class Writer {
  /** The named types and groups so far. */
  readonly definitions = new Map<string, Lines>();
  readonly #names = { complexType: new Map(), simpleType: new Map(), group: new Map() };
  readonly #lists: NamedLists;

  constructor(lists: NamedLists) {
    this.#lists = lists;
  }

  element(name: string, declaration: Declaration): Lines {
    const type = this.#define('complexType', declaration, name, () => this.#complexType(name, declaration));
    return xs('element', { name, type }, describe(declaration));
  }

  /** Defines something once for each `key`, under a free name like `wanted`, and returns that name. */
  #define(
    kind: 'complexType' | 'simpleType' | 'group',
    key: unknown,
    wanted: string,
    make: () => { content: Lines; mixed?: boolean },
  ): string {
    const names: Map<unknown, string> = this.#names[kind];
    const known = names.get(key);
    if (known) return known;
    const stem = wanted.replace(/[^\w.-]/g, '_').replace(/^(?![A-Za-z_])/, '_');
    let name = stem;
    for (let count = 2; this.definitions.has(name); count++) name = `${stem}-${count}`;
    // The name is taken before `make` runs, which may come back to this key.
    names.set(key, name);
    this.definitions.set(name, []);
    const { content, mixed } = make();
    this.definitions.set(name, xs(kind, { name, mixed: mixed ? 'true' : undefined }, content));
    return name;
  }

  #complexType(name: string, declaration: Declaration): { content: Lines; mixed?: boolean } {
    const { children = {}, text } = declaration;
    const attributes = this.#attributes(declaration);
    const list = typeof children === 'string' ? children !== 'any' && this.#lists[children] : children;
    if (!list) {
      const anything = xs('sequence', {}, xs('any', { processContents: 'skip', ...MANY }));
      return { content: [...anything, ...attributes], mixed: true };
    }
    const entries = Object.entries(list).filter(([child]) => isDeclarable(child));
    if (entries.length === 0) {
      return { content: xs('simpleContent', {}, xs('extension', { base: this.#textType(text) }, attributes)) };
    }
    const ref = this.#define('group', list, typeof children === 'string' ? children : `inside-${name}`, () => ({
      content: xs('choice', {}, ...entries.map(([child, inner]) => this.element(child, inner))),
    }));
    return { content: [...xs('group', { ref, ...MANY }), ...attributes], mixed: text !== undefined };
  }

  #attributes({ attributes = {} }: Declaration): Lines {
    if (attributes === 'any') return xs('anyAttribute', { processContents: 'skip' });
    const entries = Object.entries(attributes).filter(([name]) => isDeclarable(name));
    const declared = entries.flatMap(([name, spec]) => {
      const type = this.#simpleType(spec.value ?? valueTypeOf(spec, name));
      return xs('attribute', { name, type, use: spec.required ? 'required' : undefined }, describe(spec));
    });
    const hasPrefixed = entries.length < Object.keys(attributes).length;
    return [...declared, ...(hasPrefixed ? xs('anyAttribute', { namespace: '##other', processContents: 'skip' }) : [])];
  }

  #textType(text: Declaration['text']): string {
    // XML Schema's own empty content would refuse white space too, which the reader allows.
    if (text === undefined) return this.#define('simpleType', BLANK, 'no-text', () => ({ content: BLANK }));
    return this.#simpleType(typeof text === 'object' && 'name' in text ? text : valueTypeOf({ type: text }));
  }

  #simpleType(value: ValueType | undefined): string {
    if (!value) return 'xs:string';
    return this.#define('simpleType', JSON.stringify(value), value.name, () => ({ content: unionOf(value) }));
  }
}

/** The content of an `xs:simpleType`. Both base types ignore surrounding space, as the reader does. */
function unionOf({ words = [], patterns = [], number }: ValueType): Lines {
  const member = (base: string, facets: Lines[]): Lines =>
    facets.length === 0 ? [] : xs('simpleType', {}, xs('restriction', { base }, ...facets));
  const enumeration = words.map((value) => xs('enumeration', { value }));
  const forms = [...patterns, VARIABLE].map((value) => xs('pattern', { value }));
  return xs(
    'union',
    {},
    member('xs:token', enumeration),
    member('xs:decimal', number ? numberFacets(number) : []),
    member('xs:token', forms),
  );
}

function numberFacets({ whole, min, max }: NonNullable<ValueType['number']>): Lines[] {
  // Not `String(value)`, which writes some numbers with an exponent.
  const bound = (facet: string, value = Number.NaN): Lines =>
    Math.abs(value) <= Number.MAX_SAFE_INTEGER
      ? xs(facet, { value: value.toLocaleString('en-US', { useGrouping: false, maximumFractionDigits: 20 }) })
      : [];
  const form = whole ? '-?[0-9]+' : '-?[0-9]+(\\.[0-9]+)?';
  return [xs('pattern', { value: form }), bound('minInclusive', min), bound('maxInclusive', max)];
}
