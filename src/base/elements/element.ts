import type { Position } from '../diagnostics/position.js';

/** An XML element of the configuration. */
export interface Element<Attributes = Readonly<Record<string, string>>> {
  readonly name: string;
  readonly attributes: Attributes;
  readonly children: readonly Element[];
  /** The text directly inside it, trimmed. */
  readonly text: string;
  /** Where its name stands. */
  readonly position: Position;
}

/** Where an attribute's name stands, or the element's if it has no such attribute. */
export function attributePosition({ position }: Element<unknown>, name: string): Position {
  const attribute = /(\s*)([^\s=<>/]+)\s*=\s*(?:"[^"]*"|'[^']*')/y;
  attribute.lastIndex = position.offset + position.length;
  for (let match = attribute.exec(position.source.text); match; match = attribute.exec(position.source.text)) {
    if (match[2] === name) return { ...position, offset: match.index + (match[1]?.length ?? 0), length: name.length };
  }
  return position;
}
