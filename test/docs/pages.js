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

/** A page's fenced blocks. `marks` are the words after the language, apart from `file=NAME`. */
export function blocksOf(page) {
  const source = read(page);
  return Array.from(source.matchAll(FENCE), ({ 1: indent, 2: info, 3: body, index }) => {
    const [language, ...words] = info.trim().split(/\s+/);
    return {
      language,
      marks: words.filter((word) => !word.startsWith('file=')),
      file: words.find((word) => word.startsWith('file='))?.slice('file='.length),
      text: body.replace(new RegExp(`^${indent}`, 'gm'), ''),
      place: `${page}:${source.slice(0, index).split('\n').length}`,
    };
  });
}
