import { isAbsolute, join } from 'node:path';
import { type LocalFile, lookUpFile, type Presenter } from 'ozoned';

const MAX_FILES = 16;
const MAX_ADDED_BYTES = 4 * 1024 * 1024;
/** A page may be a user's, and filling it holds up every other request. */
const MAX_PLACEHOLDERS = 10_000;
const PLACEHOLDER = /(\\?)(\$\[([\w.-]+)\])/g;

type Sections = ReadonlyMap<string, string>;

const parsed = new WeakMap<LocalFile, Sections>();

/** The `tmpl` presenter for a folder. It works on bytes, so pages and templates may be in any one ASCII-based charset. */
export function templatePresenter(folder: string | undefined): Presenter {
  return async (page, names, request) => {
    if (folder === undefined) throw new Error('tmpl needs the "templates" attribute on <present>');
    if (names.length === 0 || names.length > MAX_FILES) throw new Error(`tmpl takes 1 to ${MAX_FILES} files`);
    const files: Sections[] = [];
    for (const name of names) {
      if (isAbsolute(name) || name.split('/').includes('..'))
        throw new Error(`the template ${name} is outside ${folder}`);
      const lookup = await lookUpFile(request, { path: join(folder, name), base: folder });
      const file = lookup.kind === 'file' ? lookup.file : undefined;
      if (!file?.bytes) throw new Error(`the template ${name} is missing, unreadable or larger than 256 KiB`);
      const sections = parsed.get(file) ?? parseSections(file.bytes.toString('latin1'));
      parsed.set(file, sections);
      files.push(sections);
    }
    page.body = Buffer.from(fill(page.body.toString('latin1'), files), 'latin1');
  };
}

/** Each section runs from a line that is `$[name]` to the next such line, less its last line end. */
export function parseSections(text: string): Sections {
  const [, ...pieces] = text.replace(/^\xef\xbb\xbf/, '').split(/^\$\[([\w.-]+)\][ \t]*(?:\r?\n|$)/m);
  const sections = new Map<string, string>();
  for (let at = 0; at < pieces.length; at += 2)
    sections.set(pieces[at] ?? '', (pieces[at + 1] ?? '').replace(/\r?\n$/, ''));
  return sections;
}

/** If two files define a section, the later wins. Inserted text is not searched for placeholders. */
export function fill(text: string, files: readonly Sections[]): string {
  const pieces: string[] = [];
  let added = 0;
  let placeholders = 0;
  let from = 0;
  for (const { 0: whole, 1: escaped, 2: literal = '', 3: name = '', index } of text.matchAll(PLACEHOLDER)) {
    const section = escaped ? literal : files.findLast((sections) => sections.has(name))?.get(name);
    if (section === undefined) throw new Error(`no template has the section ${literal}`);
    added += section.length;
    if (added > MAX_ADDED_BYTES) throw new Error('the templates add more than 4 MiB');
    placeholders += 1;
    if (placeholders > MAX_PLACEHOLDERS) throw new Error(`the page has more than ${MAX_PLACEHOLDERS} places to fill`);
    pieces.push(text.slice(from, index), section);
    from = index + whole.length;
  }
  return pieces.join('') + text.slice(from);
}
