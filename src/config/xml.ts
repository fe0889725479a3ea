import type { Source } from '../base/diagnostics/position.js';
import type { Element } from '../base/elements/element.js';
import { refuseText } from '../base/elements/unread.js';
import { requirePackage } from '../base/require.js';
import { BLANK, checkMarkup, type MarkupLimits } from './markup.js';

const { XMLParser } = requirePackage<typeof import('fast-xml-parser')>('fast-xml-parser');

/** A node as the parser gives it: `{ name: children, ':@': attributes }`, or text. */
type ParsedNode = Record<string | symbol, unknown>;

const ENTITIES: Readonly<Record<string, string>> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" };
const ENTITY = /&(?:(amp|lt|gt|quot|apos)|#(\d{1,7})|#x([0-9a-fA-F]{1,6}));/g;
const METADATA = XMLParser.getMetaDataSymbol() as unknown as symbol;
const WRAPPER = '<file>';

const parser = new XMLParser({
  preserveOrder: true,
  captureMetaData: true,
  ignoreAttributes: false,
  attributeNamePrefix: '@',
  cdataPropName: '#cdata',
  processEntities: false,
  parseTagValue: false,
  trimValues: false,
});

/** The elements at the top of a file. */
export function parseElements(source: Source, limits: MarkupLimits): readonly Element[] {
  const [wrapper] = parser.parse(`${WRAPPER}${checkMarkup(source, limits)}</file>`) as [ParsedNode];
  const file = { ...toElement(wrapper, source), name: '', position: { source, offset: 0, length: 0 } };
  refuseText(file);
  return file.children;
}

function toElement(node: ParsedNode, source: Source): Element {
  const name = Object.keys(node).find((key) => key !== ':@') ?? '';
  const attributes: Record<string, string> = {};
  for (const [key, value] of Object.entries((node[':@'] ?? {}) as Record<string, string>)) {
    attributes[key.slice(1)] = decodeEntities(value.trim().replaceAll('\\\\', '\\'));
  }
  const children: Element[] = [];
  let text = '';
  for (const child of node[name] as ParsedNode[]) {
    if ('#text' in child) text += decodeEntities(String(child['#text']).replaceAll(BLANK, ''));
    else if ('#cdata' in child) text += (child['#cdata'] as ParsedNode[])[0]?.['#text'] ?? '';
    else children.push(toElement(child, source));
  }
  const { startIndex } = node[METADATA] as { startIndex: number };
  const position = { source, offset: startIndex - WRAPPER.length + 1, length: name.length };
  return { name, attributes, children, text: text.trim(), position };
}

function decodeEntities(text: string): string {
  return text.replace(ENTITY, (entity, name?: string, decimal?: string, hex?: string) => {
    if (name) return ENTITIES[name] ?? entity;
    const code = decimal ? Number(decimal) : Number(`0x${hex}`);
    const isCharacter = code > 0 && code <= 0x10ffff && (code < 0xd800 || code > 0xdfff);
    return isCharacter ? String.fromCodePoint(code) : entity;
  });
}
