import fs from 'node:fs';
import path from 'node:path';
import * as api from 'ozoned';
import { expect, test } from 'vitest';
import { generatedFiles } from '../../scripts/generate/files.js';
import { PROJECT } from '../support/command.js';
import { PAGES, proseOf, read } from './pages.js';

const linksOf = (page) =>
  Array.from(proseOf(page).matchAll(/\]\(([^)\s]+)\)/g), ([, link]) => link).filter((link) => !/^\w+:/.test(link));

const anchorsOf = (page) =>
  Array.from(proseOf(page).matchAll(/^#+ (.*)$/gm), ([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

/** What a page sets as code, so that an ordinary word does not pass for a name. */
const codeOf = (page) => (proseOf(page).match(/`[^`]+`/g) ?? []).join(' ');

const missingWords = (text, names) => names.filter((name) => !new RegExp(`(?<![\\w-])${name}(?![\\w-])`).test(text));

test.each(PAGES)('the relative links of %s resolve', (page) => {
  const broken = linksOf(page).filter((link) => {
    const [file, anchor] = link.split('#');
    const target = path.resolve(PROJECT, file ? path.join(path.dirname(page), file) : page);
    return !fs.existsSync(target) || (anchor !== undefined && !anchorsOf(target).includes(anchor));
  });
  expect(broken).toEqual([]);
});

test.each(PAGES)('%s links only to files that the package ships', (page) => {
  const shipped = [...JSON.parse(read('package.json')).files, 'README.md', 'LICENSE', 'package.json'];
  const absent = linksOf(page).filter((link) => {
    const target = path.join(path.dirname(page), link.split('#')[0] || path.basename(page));
    return !shipped.some((entry) => `${target}/`.startsWith(`${entry}/`));
  });
  expect(absent).toEqual([]);
});

test.each(PAGES)("the repository's paths that %s names exist", (page) => {
  const paths = codeOf(page).match(/(?<=[` ])(?:src|extensions|test|bench|checks|examples)\/[\w./-]*/g) ?? [];
  expect(paths.filter((name) => !fs.existsSync(path.join(PROJECT, name)))).toEqual([]);
});

test('the architecture page names every folder of the source', () => {
  const folders = fs.readdirSync(path.join(PROJECT, 'src'), { withFileTypes: true }).filter((one) => one.isDirectory());
  const code = codeOf('docs/architecture.md');
  expect(folders.map(({ name }) => name).filter((name) => !code.includes(`\`src/${name}/\``))).toEqual([]);
});

test('every page is reachable from the README', () => {
  const reached = new Set(['README.md']);
  // The loop also visits the pages that it adds.
  for (const page of reached) {
    const targets = linksOf(page).map((link) => path.join(path.dirname(page), link.split('#')[0]));
    for (const target of targets) if (PAGES.includes(target)) reached.add(target);
  }
  expect(PAGES.filter((page) => !reached.has(page))).toEqual([]);
});

test('the generated files are current: if not, run "npm run generate"', async () => {
  for (const [file, text] of await generatedFiles()) expect(read(file), file).toBe(text);
});

test('every export is in the API page, types included', () => {
  const lists = Array.from(read('src/index.ts').matchAll(/^export (?:type )?\{([^}]*)\}/gm), ([, list]) => list);
  const declared = lists.join(',').match(/\w+(?=\s*(?:,|$))/g);
  expect(declared).toEqual(expect.arrayContaining(Object.keys(api)));
  expect(missingWords(codeOf('docs/api.md'), declared)).toEqual([]);
});
