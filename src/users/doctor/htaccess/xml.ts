import { printable } from '../report.js';

/** An element of a user's file. */
export interface Tag {
  readonly name: string;
  readonly attributes: Readonly<Record<string, string>>;
  readonly content: readonly Tag[] | string;
}

/** What an `<if>` tests, unless the outcome is known already. */
export type Condition = Tag | boolean;

const WIDTH = 110;

export const tag = (name: string, attributes: Tag['attributes'] = {}, content: Tag['content'] = []): Tag => ({
  name,
  attributes,
  content,
});

const childrenOf = ({ content }: Tag): readonly Tag[] => (typeof content === 'string' ? [] : content);

export function not(condition: Condition): Condition {
  if (typeof condition === 'boolean') return !condition;
  return (condition.name === 'not' && childrenOf(condition)[0]) || tag('not', {}, [condition]);
}

function combine(name: string, decisive: boolean, conditions: readonly Condition[]): Condition {
  if (conditions.includes(decisive)) return decisive;
  const flat = conditions.flatMap((one) => (typeof one === 'boolean' ? [] : one.name === name ? childrenOf(one) : one));
  const distinct = [...new Map(flat.map((one) => [inline(one), one])).values()];
  return distinct.length > 1 ? tag(name, {}, distinct) : (distinct[0] ?? !decisive);
}

export const and = (...conditions: Condition[]): Condition => combine('and', false, conditions);

/** Joins addresses into one `<ip>`, since a block list may have more of them than a file may have elements. */
export function or(...conditions: Condition[]): Condition {
  const isAddress = (one: Condition): one is Tag => typeof one !== 'boolean' && one.name === 'ip';
  const value = conditions
    .filter(isAddress)
    .map(({ attributes }) => attributes.value)
    .join(' ');
  return combine('or', true, [value !== '' && tag('ip', { value }), ...conditions.filter((one) => !isAddress(one))]);
}

export function choose(test: Condition, then: Condition, otherwise: Condition): Condition {
  if (then === true) return or(test, otherwise);
  if (otherwise === true) return or(not(test), then);
  return or(and(test, then), and(not(test), otherwise));
}

export function when(condition: Condition, ...steps: Tag[]): Tag[] {
  if (condition === false || steps.length === 0) return [];
  return condition === true ? steps : [tag('if', {}, [condition, tag('then', {}, steps)])];
}

const ENTITIES: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;' };

const escaped = (text: string): string =>
  text.replace(/[^\w]/gu, (one) => ENTITIES[one] ?? (printable(one) === one ? one : `&#${one.codePointAt(0)};`));

const opening = ({ name, attributes }: Tag): string =>
  `<${[name, ...Object.entries(attributes).map(([key, value]) => `${key}="${escaped(value)}"`)].join(' ')}`;

function inline(element: Tag): string {
  const { name, content } = element;
  if (content.length === 0) return `${opening(element)}/>`;
  return `${opening(element)}>${typeof content === 'string' ? escaped(content) : content.map(inline).join('')}</${name}>`;
}

export function linesOf(element: Tag, indent = ''): string[] {
  const line = indent + inline(element);
  const children = childrenOf(element);
  if (children.length === 0 || (line.length <= WIDTH && element.name !== 'site')) return [line];
  const inner = children.flatMap((child) => linesOf(child, `${indent}  `));
  return [`${indent}${opening(element)}>`, ...inner, `${indent}</${element.name}>`];
}
