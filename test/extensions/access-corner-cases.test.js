import { describe, expect, test } from 'vitest';
import { site } from '../support/site.js';

test('an error page applies only to its own status, and only if it is a file', async () => {
  const { get } = await site({
    loads: ['staticmod'],
    host: `<static code="403" dest="@ROOT@/403"/><static code="404" dest="@ROOT@/none"/>
      <static code="404" dest="@ROOT@/404"/>`,
    files: { 403: 'forbidden', 404: 'missing' },
  });
  expect(await get('/x')).toMatchObject({ status: 404, body: 'missing' });
});

describe('<userdirs>', () => {
  const homes = (attributes, files) =>
    site({
      loads: ['userconf'],
      host: `<userdirs homes="@ROOT@" ${attributes}/>`,
      files: { 'ann/public_html/a.txt': 'a', 'bob/public_html/a.txt': 'b', ...files },
    });

  test('has no site for a name in "except"', async () => {
    const { get } = await homes('except="bob"');
    expect([(await get('/~ann/a.txt')).status, (await get('/~bob/a.txt')).status]).toEqual([200, 404]);
  });

  test('with a domain answers for no other', async () => {
    const { get } = await homes('domain="users.test"');
    const status = async (host) => (await get(`http://${host}/a.txt`)).status;
    expect([await status('ann.users.test'), await status('ann.other.test')]).toEqual([200, 404]);
  });

  test.each([
    ['cannot be read', { link: '.htaccess' }],
    ['restricts on a very long line', `Require ip ${'10.0.0.1 '.repeat(500)}`],
    ['refuses at the end of a very long line', `RewriteRule ${'a'.repeat(5000)} - [F]`],
  ])('closes a folder whose .htaccess %s', async (_, content) => {
    const { get } = await homes('', { 'ann/public_html/.htaccess': content });
    expect((await get('/~ann/a.txt')).status).toBe(403);
  });
});

test('<hidefile> at the end of a host draws a warning', async () => {
  const { logs } = await site({ loads: ['extendconfiguration'], host: '<hidefile><extension ext="bak"/></hidefile>' });
  expect(JSON.stringify(logs)).toContain('<hidefile> hides nothing');
});

describe("a user's file that a second URL leads to", () => {
  const status = async (club) => {
    const { get } = await site({
      loads: ['userconf', 'redirectmod', 'rewritemod'],
      host: '<userdirs homes="@ROOT@"/>',
      files: {
        'ann/public_html/club/a.txt': 'a',
        'ann/.ocsigen': `<site path="alias"><static dir="."/></site><site path="club">${club}<static dir="club"/></site>`,
      },
    });
    return (await get('/~ann/alias/club/a.txt')).status;
  };
  const REDIRECT = '<redirect suburl="a.txt" dest="/moved"/>';
  const REWRITE = '<rewrite regexp="a.txt" url="b.txt" continue="true"/>';
  const GUARD = '<if><ip value="192.0.2.1"/><then/><else><forbidden/></else></if>';

  test.each([REDIRECT, REWRITE])('is served if its own URL merely meets %s', async (step) => {
    expect(await status(step)).toBe(200);
  });

  test.each([REDIRECT, REWRITE])('stays closed by a guard that follows %s', async (step) => {
    expect(await status(step + GUARD)).toBe(403);
  });
});

test.each([
  ['img.eu.cdn.test', 200],
  ['img.a.b.cdn-2.test', 200],
  ['img.cdn.test', 404],
  ['img.eu.other.test', 404],
])('a host filter with two stars answers %s with %d', async (name, status) => {
  const { get } = await site({
    loads: ['staticmod'],
    hosts: '<host hostfilter="img.*.cdn*test"><static dir="@ROOT@"/></host>',
    files: { a: 'a' },
  });
  expect((await get(`http://${name}/a`)).status).toBe(status);
});

test.each([
  ['text/html;q=0.5, application/json', 'application/json'],
  ['text/html, application/json;q=0.5', 'text/html'],
  ['text/*, application/json', 'application/json'],
  ['application/json, text/html', 'application/json'],
  ['text/html, application/json', 'text/html'],
  ['*/*', 'text/html'],
])('a listing for "Accept: %s" is %s', async (accept, type) => {
  const { get } = await site({
    loads: ['staticmod', 'extendconfiguration'],
    host: '<listdirs value="true"/><static dir="@ROOT@"/>',
  });
  expect((await get('/', { headers: { accept } })).headers['content-type']).toContain(type);
});

test('dotfiles="hide" also hides an index, and holds for its own step alone', async () => {
  const { get } = await site({
    loads: ['*'],
    host: `<defaultindex><index>.index</index></defaultindex><static dir="@ROOT@/a" dotfiles="hide"/>
      <site path="b"><static dir="@ROOT@/a"/></site>`,
    files: { 'a/.index': 'dotted' },
  });
  const responses = await Promise.all(['/', '/.index', '/b/', '/b/.index'].map((url) => get(url)));
  expect(responses.map(({ status }) => status)).toEqual([404, 404, 200, 200]);
});
