import fs from 'node:fs';
import path from 'node:path';
import { PROJECT } from '../support/command.js';

const FENCE = /^( *)```(.*)\n([\s\S]*?)^\1```$/gm;

/** Every page of the manual, relative to the project. */
export const PAGES = [
  'README.md',
  ...fs
    .readdirSync(path.join(PROJECT, 'docs'), { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`)
    .sort(),
];

export const read = (file) => fs.readFileSync(path.resolve(PROJECT, file), 'utf8');

/** A page without its fenced blocks. */
export const proseOf = (page) => read(page).replace(FENCE, '');

/**
 * A page's fenced blocks. `marks` are the words after the language, apart from `file=NAME`, and `section` is the title
 * of the last `##` heading before the block.
 */
export function blocksOf(page) {
  const source = read(page);
  return Array.from(source.matchAll(FENCE), ({ 1: indent, 2: info, 3: body, index }) => {
    const [language, ...words] = info.trim().split(/\s+/);
    return {
      language,
      marks: words.filter((word) => !word.startsWith('file=')),
      file: words.find((word) => word.startsWith('file='))?.slice('file='.length),
      text: body.replace(new RegExp(`^${indent}`, 'gm'), ''),
      section: Array.from(source.slice(0, index).matchAll(/^## (.*)$/gm)).at(-1)?.[1],
      place: `${page}:${source.slice(0, index).split('\n').length}`,
    };
  });
}

/** The commands of a `console` block, each with the output that the page shows for it. */
export function commandsOf(text) {
  if (!text.startsWith('$ ')) throw new Error(`expected "$ COMMAND" at the start of:\n${text}`);
  return text
    .split(/^\$ /m)
    .slice(1)
    .map((entry) => {
      const [command, ...lines] = entry.trim().split('\n');
      return { command, output: lines.join('\n') };
    });
}

/** Throws unless `actual` is the text that a page shows, in which `...` stands for anything. */
export function expectText(actual, expected, what) {
  const pieces = expected.split('...').map((piece) => piece.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'));
  const matches = new RegExp(`^${pieces.join('.*')}$`, 's').test(actual.trim());
  if (!matches) throw new Error(`${what}: expected\n${expected}\nbut got\n${actual}`);
}

/** Moves the system's folders that a text names to below `root`. */
export const relocate = (text, root) => text.replace(/(?<![\w./)-])\/(?=(?:etc|run|srv|var)\/)/g, `${root}/`);
