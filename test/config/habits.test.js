import { expect, test } from 'vitest';
import { refuseBareFile } from '../../dist/src/cli/mistyped-command.js';
import { site } from '../support/site.js';

const WWW = '<static dir="@ROOT@"/>';
const HEADER = '<outputfilter header="x-a" dest="1"/>';
const ALWAYS = '<outputfilter header="x-a" dest="1" always="true"/>';
const LIST = '<listdirs value="true"/>';
const load = (host) => site({ loads: ['*'], host, files: { 'a.b/page': '', 'other/page': '' } });
const inSite = (steps) => `<site path="a.b">${steps}</site>`;

test.each([
  [WWW + inSite(HEADER), HEADER, 'page'],
  [inSite(HEADER) + WWW, HEADER, 'page'],
  [WWW + inSite(ALWAYS), ALWAYS, 'page'],
  [inSite(LIST) + WWW, LIST, ''],
])('%s draws a warning, and its correction works', async (host, step, name) => {
  const { logs } = await load(host);
  expect(logs).toHaveLength(1);
  const [, test, side] = /(<if>.*<\/if>) (before|after)/.exec(logs[0].msg);
  const rule = test.replace('...', step);
  const mended = await load(side === 'before' ? rule + WWW : WWW + rule);
  const hasEffect = async (folder) => {
    const { status, headers } = await mended.get(`/${folder}/${name}`);
    return step === LIST ? status === 200 : 'x-a' in headers;
  };
  expect([await hasEffect('a.b'), await hasEffect('other'), mended.logs]).toEqual([true, false, []]);
});

test.each([
  inSite(LIST + WWW + HEADER) + WWW,
  inSite(ALWAYS) + WWW,
  inSite(`${LIST}<site path="c">${WWW}</site>${HEADER}`),
])('%s draws none', async (host) => expect((await load(host)).logs).toEqual([]));

test.each([
  ['<gzip/>', /Write <deflate\/>/],
  ['<proxy_pass>http://a</proxy_pass>', /Write <revproxy to=/],
  ['<Location path="a"/>', /Write <site path=/],
  ['<try-files/>', /fallback=/],
  ['<port>80</port>', /<port> must stand directly inside <server>.*hostfilter/s],
  ['<site path="a"><workers>2</workers></site>', /<workers> must stand directly inside <server>/],
  ['<host/>', /Hosts do not nest/],
])('%s in a host gets our spelling', (host, hint) => expect(load(host)).rejects.toThrow(hint));

test('a configuration file without -c gets the whole command', () => {
  expect(() => refuseBareFile(['check', '--strict', 'my.conf'])).toThrow('"ozoned check --strict -c my.conf"');
  for (const words of [['check', '-c', 'my.conf'], ['check', '--strict'], ['init', 'a.conf'], ['www'], []]) {
    expect(() => refuseBareFile(words)).not.toThrow();
  }
});
