/** One line of an `.htaccess`, or a section with the lines in it. */
export interface Directive {
  /** In lower case. A section's starts with `<`. */
  readonly name: string;
  readonly args: readonly string[];
  readonly line: number;
  readonly text: string;
  readonly children: Directive[];
}

/** Says why a line has no translation. */
export class Untranslatable extends Error {}

export function refuse(why: string): never {
  throw new Untranslatable(why);
}

const WORD = /"((?:\\.|[^"\\])*)"?|'((?:\\.|[^'\\])*)'?|((?:\\ |\S)+)/g;
const MAX_DEPTH = 16;

/** `malformed` lists the sections that are not closed, and the ends that close none. */
export function parseHtaccess(source: string): { directives: Directive[]; malformed: Directive[] } {
  const directives: Directive[] = [];
  const malformed: Directive[] = [];
  const open: Directive[] = [];
  const lines = source.split('\n');
  for (let index = 0; index < lines.length; index++) {
    const line = index + 1;
    let text = lines[index] ?? '';
    while (lines[index]?.endsWith('\\')) text = text.slice(0, -1) + (lines[++index] ?? '');
    text = text.trim();
    if (text === '' || text.startsWith('#')) continue;
    const [first = '', ...args] = wordsOf(text.startsWith('<') ? text.replace(/>[^>]*$/, '') : text);
    const directive: Directive = { name: first.toLowerCase(), args, line, text, children: [] };
    if (directive.name.startsWith('</')) {
      if (open.at(-1)?.name === directive.name.replace('/', '')) open.pop();
      else malformed.push(directive);
    } else if (open.length === MAX_DEPTH) {
      return { directives: [], malformed: [directive] };
    } else {
      (open.at(-1)?.children ?? directives).push(directive);
      if (directive.name.startsWith('<')) open.push(directive);
    }
  }
  return { directives, malformed: [...malformed, ...open] };
}

function wordsOf(text: string): string[] {
  return [...text.matchAll(WORD)].map(
    ([, double, single, bare = '']) => double?.replaceAll('\\"', '"') ?? single?.replaceAll("\\'", "'") ?? bare,
  );
}
