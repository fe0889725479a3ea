// The last column of the tables that translate nginx's and Caddy's directives.

import { createServer } from 'ozoned';
import { expect, onTestFinished, test } from 'vitest';
import { certificate } from '../support/certificates.js';
import { tempTree } from '../support/files.js';
import { read } from './pages.js';

const [, serverPart, hostPart] = read('docs/from-nginx-and-caddy.md').split(/^## Inside .*$/m);
const SSL = '<ssl><certificate>cert.pem</certificate><privatekey>key.pem</privatekey></ssl>';
const STATIC = '<static dir="www"/>';

/** The last cell of each row that has XML there. */
const cellsOf = (part) => Array.from(part.matchAll(/^\|.*\| (`<.*?) *\|$/gm), ([, cell]) => cell);
const xmlOf = (cell) => Array.from(cell.matchAll(/`([^`]+)`/g), ([, xml]) => xml).join('');

/** A host with the cell's steps, placed as the cell says around a step that serves files. */
function hostOf(cell) {
  const steps = cell.endsWith('last') ? STATIC + xmlOf(cell) : xmlOf(cell) + (cell.endsWith('first') ? STATIC : '');
  return `<port>80</port><port protocol="HTTPS">443</port><datadir>data</datadir>
    ${SSL}
    <host hostfilter="example.org">${steps}</host>`;
}

const { cert, key } = await certificate('example.org');
const PAGES = ['index.html', 'home.html', '404.html', 'a.html', 'a.html.gz', 'a.bak', '.env', 'news/a.html'];
const FILES = {
  ...Object.fromEntries(PAGES.map((name) => [`www/${name}`, name])),
  'manual/intro.html': 'intro',
  'conf.d/': '',
  'private/': '',
  'cert.pem': cert,
  'key.pem': key,
  passwords: '',
};

/** Loads the inside of a `<server>`, which must draw no warning. No port is opened. */
async function load(inside) {
  const before = process.cwd();
  process.chdir(tempTree(FILES));
  onTestFinished(() => process.chdir(before));
  const warnings = [];
  const server = await createServer({
    xml: `<ocsigen><server><extension name="*"/>${inside}</server></ocsigen>`,
    log: (channel, line) => channel !== 'access' && warnings.push(line),
  });
  onTestFinished(() => server.close());
  expect(warnings).toEqual([]);
  return server;
}

test.each(cellsOf(serverPart))('%s loads', (cell) =>
  load(`${xmlOf(cell)}<host>${cell.includes('HTTPS') ? SSL : ''}</host>`),
);

test.each(cellsOf(hostPart))('%s loads', (cell) => load(hostOf(cell)));

test.each([
  ['path="docs"', '/docs/intro.html', {}, { body: 'intro' }],
  ['fallback=', '/orders/7', { accept: 'text/html' }, { status: 200, body: 'index.html' }],
  ['extensions=', '/news/a?b', {}, { status: 200, body: 'news/a.html' }],
  ['cache="1h"', '/', {}, { headers: { 'cache-control': 'max-age=3600' } }],
  ['precompressed=', '/a.html', { 'accept-encoding': 'gzip' }, { body: 'a.html.gz' }],
  ['<static code="404"', '/gone', {}, { status: 404, body: '404.html' }],
  ['<defaultindex>', '/', {}, { body: 'home.html' }],
  ['<listdirs', '/news/', {}, { status: 200, body: expect.stringContaining('a.html') }],
  ['<redirect', '/old?a=1', {}, { status: 301, headers: { location: '/new' } }],
  ['<authbasic', '/', {}, { status: 401 }],
  ['<forbidden/>', '/', {}, { status: 403 }],
  ['"none" always="true"', '/gone', {}, { status: 404, headers: { 'x-robots-tag': 'none' } }],
  ['replace="false"', '/', {}, { status: 200, headers: { 'x-robots-tag': 'none' } }],
  ['<deflate/>', '/', { 'accept-encoding': 'gzip' }, { headers: { 'content-encoding': 'gzip' } }],
  ['dotfiles=', '/.env', {}, { status: 404 }],
  ['<hidefile>', '/a.bak', {}, { status: 404 }],
  ['$r(path)', '/a%20b?c', {}, { status: 301, headers: { location: 'https://www.example.org/a%20b?c' } }],
  ['<respond', '/up?a', {}, { status: 200, body: 'ok' }],
  [
    '<cors',
    '/gone',
    { origin: 'https://a.example' },
    { status: 404, headers: { 'access-control-allow-origin': 'https://a.example' } },
  ],
  ['<iffound type', '/', {}, { headers: { 'cache-control': 'no-cache' } }],
  ['<rewrite', '/blog/a.html?b', {}, { body: 'news/a.html' }],
])('the row with %s answers %s as its directive does', async (part, url, headers, expected) => {
  const server = await load(hostOf(cellsOf(hostPart).find((cell) => cell.includes(part))));
  expect(await server.inject({ url: `http://example.org${url}`, headers })).toMatchObject(expected);
});
