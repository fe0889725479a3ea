import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { tempTree } from '../support/files.js';
import { inProcess } from '../support/in-process.js';

/** The commands that doctor offers for a site in which only `closed` is private, and what it lists as private. */
async function doctor(files, closed, ...args) {
  const root = tempTree(
    Object.fromEntries(Object.entries(files).map(([name, one]) => [`ann/public_html/${name}`, one])),
  );
  const home = `${root}/ann`;
  execFileSync('chmod', ['-R', 'go=rX', home]);
  for (const name of closed) fs.chmodSync(`${home}/public_html/${name}`, name.endsWith('/') ? 0o700 : 0o600);
  const { output } = await inProcess(['doctor', '--server-user', '54321', ...args], home, { HOME: home });
  const text = output.replaceAll(`${home}/public_html/`, '@');
  const names = (pattern) => [...text.matchAll(pattern)].map(([, name]) => name).sort();
  return { offered: names(/^ {4}chmod \S+ @(.*)/gm), listed: names(/^ {4}@(\S+) \(mode/gm) };
}

test('what may be private on purpose is listed, with no command that would publish it', async () => {
  const files = {
    'index.html': '<a href="solutions.pdf">Solutions</a> <link rel="preload" href="config.ini">',
    'config.ini': '',
    'site.sqlite': '',
    'solutions.pdf': '',
    'drafts/index.html': '',
    'drafts/notes.txt': '',
  };
  expect(await doctor(files, [...Object.keys(files).slice(1), 'drafts/'])).toEqual({
    offered: [],
    listed: ['config.ini', 'drafts', 'site.sqlite', 'solutions.pdf'],
  });
});

test('the home page and what it embeds get a command', async () => {
  const files = {
    'index.html': `<link rel=stylesheet href=css/a.css?v=2><IMG alt="Me" src='/~ann/c%61t.jpg'>
      <!-- <img src="old.png"> --><img src="https://example.org/~ann/old.png"><img src="/~bob/old.png">`,
    'css/a.css': '',
    'cat.jpg': '',
    'old.png': '',
  };
  const { offered, listed } = await doctor(files, ['index.html', 'css/', 'css/a.css', 'cat.jpg', 'old.png']);
  expect([offered, listed]).toEqual([['cat.jpg', 'css', 'css/a.css', 'index.html'], ['old.png']]);
});

test('the URL that was asked about gets a command, and its neighbours none', async () => {
  const files = { 'index.html': '', 'talks/a.pdf': '', 'talks/b.pdf': '' };
  const { offered } = await doctor(files, ['talks/', 'talks/a.pdf', 'talks/b.pdf'], '/~ann/talks/a.pdf');
  expect(offered).toEqual(['talks', 'talks/a.pdf']);
});
