import { expect, test } from 'vitest';
import { answering, refusal } from '../chain/steps.js';
import { isRoot } from '../support/files.js';
import { site } from '../support/site.js';

const loads = ['staticmod', 'extendconfiguration'];
const WWW = '<static dir="@ROOT@/www"/>';
const files = {
  ...Object.fromEntries(
    ['a.txt', 'ba.txt', 'a.png', 'a.odd', 'B.TXT', 'd/a.txt', 'd/index.html'].map((name) => [`www/${name}`, name]),
  ),
  'www/own': { link: 'a.txt' },
  'www/folder': { link: 'd' },
  'www/foreign': { link: 'a.txt', uid: 4242 },
  'www/loop': { link: 'loop' },
  'mime.types': '# A comment\ntext/x-odd odd other\n',
};
const serve = (rules, parts) => site({ loads, files, host: rules + WWW, ...parts });

async function statuses(rules, urls) {
  const { get } = await serve(rules);
  return Object.fromEntries(await Promise.all(urls.map(async (url) => [url, (await get(url)).status])));
}

test.each([
  ['<hidefile><extension ext="txt"/></hidefile>', { '/a.txt': 404, '/B.TXT': 404, '/a.%74xt': 404, '/a.png': 200 }],
  ['<forbidfile><file file="a.txt"/></forbidfile>', { '/a.txt': 403, '/d/a.txt': 403, '/ba.txt': 200 }],
  ['<forbidfile><regexp regexp="@ROOT@/www/d/.*"/></forbidfile>', { '/d/': 403, '/x/..//d/a.txt': 403, '/a.txt': 200 }],
  ['<hidefile><regexp regexp="a\\.txt"/></hidefile>', { '/a.txt': 200 }],
  ['<hidefile><file file="index.html"/></hidefile>', { '/d/': 404 }],
  ['<forbidfile><file file="index.html"/></forbidfile>', { '/d/': 403 }],
  [
    '<hidefile><file file="a.txt"/></hidefile><hidefile><file file="a.png"/></hidefile>',
    { '/a.txt': 404, '/a.png': 404 },
  ],
  ['<site path=""><hidefile><file file="a.txt"/></hidefile></site>', { '/a.txt': 200 }],
  ['', { '/': 404, '/own': 200, '/folder/a.txt': 200, '/loop': 403 }],
  ['<listdirs value="true"/>', { '/': 200 }],
  ['<listdirs value="true"/><listdirs value="false"/>', { '/': 404 }],
  ['<followsymlinks value="never"/>', { '/own': 403, '/folder/a.txt': 403, '/a.txt': 200 }],
  ['<followsymlinks value="always"/>', { '/own': 200, '/foreign': 200, '/loop': 403 }],
])('after "%s" the statuses are %j', async (rules, expected) => {
  expect(await statuses(rules, Object.keys(expected))).toEqual(expected);
});

test.skipIf(!isRoot)("by default a link to another owner's file is refused", async () => {
  expect(await statuses('', ['/foreign'])).toEqual({ '/foreign': 403 });
});

test('the first index that exists is served', async () => {
  const indexes = ['none', 'd', 'a.txt', 'index.html'].map((name) => `<index>${name}</index>`);
  const { get } = await serve(`<defaultindex>${indexes.join('')}</defaultindex>`);
  expect([(await get('/')).body, (await get('/d/')).body]).toEqual(['a.txt', 'd/a.txt']);
});

test.each([
  ['<charset default="latin1"/>', '/a.txt', 'text/plain; charset=latin1'],
  ['<charset default="latin1"/>', '/a.png', 'image/png'],
  ['<charset default=""/>', '/a.txt', 'text/plain'],
  [
    '<charset><extension ext="txt" value="a"/><file file="a.txt" value="b"/></charset>',
    '/a.txt',
    'text/plain; charset=b',
  ],
  ['<charset><file file="a.txt" value="a"/></charset>', '/ba.txt', 'text/plain; charset=utf-8'],
  ['<contenttype default="x/y"/>', '/a.odd', 'x/y'],
  ['<contenttype default="x/y"/>', '/a.png', 'image/png'],
  ['<contenttype><regexp regexp=".*\\.png" value="text/x"/></contenttype>', '/a.png', 'text/x; charset=utf-8'],
  [
    '<contenttype><file file="a.png" value="x/a"/></contenttype><contenttype><extension ext="png" value="x/b"/></contenttype>',
    '/a.png',
    'x/b',
  ],
])('after %s, %s is %s', async (rules, url, type) => {
  expect((await (await serve(rules)).get(url)).headers['content-type']).toBe(type);
});

test("a site's charset comes before its host's and the server's, and <mimefile> adds types", async () => {
  const { get } = await serve('', {
    server: '<charset>server</charset><mimefile>@ROOT@/mime.types</mimefile>',
    hosts: `<host hostfilter="a" charset="host"><site path="s" charset="site">${WWW}</site>${WWW}</host><host>${WWW}</host>`,
  });
  const all = await Promise.all(['http://a/s/a.odd', 'http://a/a.odd', 'http://b/a.odd'].map((url) => get(url)));
  const expected = ['site', 'host', 'server'].map((charset) => `text/x-odd; charset=${charset}`);
  expect(all.map(({ headers }) => headers['content-type'])).toEqual(expected);
});

test('later steps see the upload settings', async () => {
  const host = '<uploaddir>/up</uploaddir><maxuploadfilesize>2kB</maxuploadfilesize><s0/>';
  const tell = ({ settings }) => ({ body: `${settings.uploadDir} ${settings.maxUploadFileSize}` });
  expect((await (await answering(tell, { loads, host })).get('/')).body).toBe('/up 2000');
});

test.each([
  ['<followsymlinks value="sometimes"/>', /"never" or "ownermatch" or "always"/],
  ['<defaultindex><index>../a</index></defaultindex>', /name of a file/],
  ['<hidefile><extention ext="a"/></hidefile>', /Did you mean "extension"/],
  ['<hidefile><file/></hidefile>', /needs the attribute "file"/],
  ['<hidefile>a.txt</hidefile>', /stray text/],
  ['<charset><file file="a"/></charset>', /needs the attribute "value"/],
  ['<contenttype default="a/b&#10;c: d"/>', /expected a content type/],
  ['<contenttype default="a/b&#10;; c"/>', /expected a content type/],
  ['<maxuploadfilesize>big</maxuploadfilesize>', /expected a size/],
])('%s is refused', async (host, message) => {
  expect(await refusal({ loads, host })).toMatch(message);
});
