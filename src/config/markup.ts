/**
 * A scanner that checks a file's markup before the XML parser sees it. The parser cannot read Ocsigen's nested
 * comments, gives poor errors for malformed tags, and would expand the entities of a DOCTYPE.
 *
 * The scanner moves from one `<` to the next and keeps a stack of open tags. It checks the syntax of each tag, that
 * tags are balanced, and the limits on depth and size, and throws at the first error. It builds no tree. Its result is
 * the same text with comments, declarations and a DOCTYPE blanked out, so the parser's offsets match the source.
 */
import { locate, type Position, type Source } from '../base/diagnostics/position.js';
import { ConfigError } from '../base/diagnostics/problem.js';

export interface MarkupLimits {
  readonly depth: number;
  readonly elements: number;
}

const NAME = /[\p{L}_][\p{L}\p{N}_.:-]*/uy;
const SPACE = /\s*/y;
const QUOTED = /"[^"]*"|'[^']*'/y;
const CURLY_QUOTE = /[“”„‘’‚«»]/y;
/** A curly quote with what follows the end of a value: the end of the tag, or another attribute. */
const CURLY_END = /[“”‘’»](?=\s*\/?>|\s+[\w-]+\s*=)/;
const MAX_ATTRIBUTES = 100;
/** An unbalanced comment costs a search to the end of the file. After this many, comments no longer nest. */
const MAX_UNBALANCED = 20;

/** Checks the markup, and returns the text with each character of a comment, declaration or DOCTYPE set to `BLANK`. */
export function checkMarkup(source: Source, limits: MarkupLimits): string {
  return new Scanner(source, limits).scan();
}

/** Replaces each removed character, which preserves offsets. A source never contains it. */
export const BLANK = '\0';

class Scanner {
  readonly #source: Source;
  readonly #text: string;
  readonly #limits: MarkupLimits;
  readonly #open: { name: string; position: Position }[] = [];
  #at = 0;
  #elements = 0;
  #unbalanced = 0;
  /** A curly quote inside a value that seems meant to end it. If so, the value ran on, and a later error is its effect. */
  #curlyEnd: { attribute: string; offset: number } | undefined;

  constructor(source: Source, limits: MarkupLimits) {
    this.#source = source;
    this.#text = source.text;
    this.#limits = limits;
  }

  scan(): string {
    const text = this.#text;
    let result = '';
    let copied = 0;
    for (let start = text.indexOf('<'); start >= 0; start = text.indexOf('<', this.#at)) {
      this.#at = start;
      if (this.#skipIgnored()) {
        result += text.slice(copied, start) + BLANK.repeat(this.#at - start);
        copied = this.#at;
      } else if (text.startsWith('<![CDATA[', start)) this.#skipPast(']]>', 'CDATA section');
      else if (text[start + 1] === '/') this.#closingTag();
      else this.#openingTag();
    }
    const unclosed = this.#open.at(-1);
    if (unclosed) {
      const { name, position } = unclosed;
      this.#fail(`<${name}> is never closed`, `Add </${name}>.`, position);
    }
    return result + text.slice(copied);
  }

  #skipIgnored(): boolean {
    const starts = (opening: string): boolean => this.#text.startsWith(opening, this.#at);
    if (starts('<!--')) this.#skipComment();
    else if (starts('<?')) this.#skipPast('?>', 'declaration');
    else if (starts('<!DOCTYPE')) {
      if (this.#take(/[^[>]*\[/y)) this.#skipPast(']', 'DOCTYPE');
      this.#skipPast('>', 'DOCTYPE');
    } else return false;
    return true;
  }

  #skipComment(): void {
    if (this.#unbalanced < MAX_UNBALANCED && this.#skipNestedComment()) return;
    // As in plain XML, the comment ends at the first "-->".
    this.#unbalanced += 1;
    this.#skipPast('-->', 'comment', '<!--'.length);
  }

  /** Returns false, without moving, if the comment's opening and closing marks do not balance. */
  #skipNestedComment(): boolean {
    const marks = /<!--|-->/g;
    marks.lastIndex = this.#at;
    let depth = 0;
    for (let mark = marks.exec(this.#text); mark; mark = marks.exec(this.#text)) {
      depth += mark[0] === '-->' ? -1 : 1;
      if (depth > 0) continue;
      this.#at = marks.lastIndex;
      return true;
    }
    return false;
  }

  #skipPast(end: string, what: string, opening = 0): void {
    const index = this.#text.indexOf(end, this.#at + opening);
    if (index < 0) this.#fail(`this ${what} never ends`, `Close it with "${end}".`);
    this.#at = index + end.length;
  }

  #openingTag(): void {
    this.#at += 1;
    const tag = this.#name('a tag name after "<"', 'Write "&lt;" for a literal "<" in text.');
    const { name, position } = tag;
    if (++this.#elements > this.#limits.elements)
      this.#fail(`more than ${this.#limits.elements} elements`, '', position);
    if (this.#open.length >= this.#limits.depth) this.#fail(`more than ${this.#limits.depth} levels`, '', position);
    const seen = new Set<string>();
    for (this.#take(SPACE); !this.#take(/\/>/y); this.#take(SPACE)) {
      if (this.#take(/>/y)) {
        this.#open.push(tag);
        return;
      }
      const attribute = this.#name(`an attribute or the end of <${name}>`, 'Look for a missing quote or ">".');
      if (seen.has(attribute.name)) this.#fail(`"${attribute.name}" is given twice`, 'Remove one.', attribute.position);
      seen.add(attribute.name);
      if (seen.size > MAX_ATTRIBUTES) this.#fail(`more than ${MAX_ATTRIBUTES} attributes`);
      const form = `Write ${attribute.name}="value", with straight quotes.`;
      if (!this.#take(/\s*=\s*/y)) this.#fail(`"${attribute.name}" has no value`, form, attribute.position);
      if (!this.#value(attribute.name)) this.#fail(`the value of "${attribute.name}" is not between quotes`, form);
    }
  }

  /** Consumes a value between straight quotes, if there is one. */
  #value(attribute: string): boolean {
    const start = this.#at;
    if (this.#take(CURLY_QUOTE)) this.#failOnCurlyQuote(this.#curlyEnd ?? { attribute, offset: start });
    const isQuoted = this.#take(QUOTED);
    const index = this.#text.slice(start, isQuoted ? this.#at : undefined).search(CURLY_END);
    if (index >= 0 && (isQuoted || this.#take(/(?=["'])/y))) this.#curlyEnd ??= { attribute, offset: start + index };
    return isQuoted;
  }

  #closingTag(): void {
    this.#at += 2;
    const { name, position } = this.#name('a tag name after "</"');
    if (!this.#take(/\s*>/y)) this.#fail(`</${name} lacks its ">"`);
    const opened = this.#open.pop();
    if (opened?.name === name) return;
    if (opened && this.#open.some((outer) => outer.name === name)) {
      const hint = `Add </${opened.name}> before </${name}> on line ${locate(position).line}, or end the tag with "/>".`;
      this.#fail(`<${opened.name}> is never closed`, hint, opened.position);
    }
    const hint = opened ? `The open tag is <${opened.name}>, from line ${locate(opened.position).line}.` : 'Remove it.';
    this.#fail(`</${name}> closes nothing`, hint, position);
  }

  #name(expected: string, hint = ''): { name: string; position: Position } {
    const offset = this.#at;
    if (!this.#take(NAME)) this.#fail(`expected ${expected}`, hint);
    const name = this.#text.slice(offset, this.#at);
    const position = { source: this.#source, offset, length: name.length };
    if (/^(__proto__|constructor|prototype)$/.test(name)) this.#fail(`"${name}" is a reserved name`, '', position);
    return { name, position };
  }

  /** Consumes `token`, a sticky pattern, if it matches at the current offset. */
  #take(token: RegExp): boolean {
    token.lastIndex = this.#at;
    if (!token.test(this.#text)) return false;
    this.#at = token.lastIndex;
    return true;
  }

  #fail(message: string, hint = '', position: Position = { source: this.#source, offset: this.#at, length: 1 }): never {
    if (this.#curlyEnd) this.#failOnCurlyQuote(this.#curlyEnd);
    throw new ConfigError({ message, position, hint });
  }

  #failOnCurlyQuote({ attribute, offset }: { attribute: string; offset: number }): never {
    throw new ConfigError({
      message: `the value of "${attribute}" has a curly quote (${this.#text[offset]}) in place of a straight one`,
      position: { source: this.#source, offset, length: 1 },
      hint: `Write ${attribute}="value", with straight quotes, and turn off "smart quotes" in the editor.`,
    });
  }
}
