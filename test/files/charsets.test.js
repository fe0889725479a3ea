import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { freshness, writeFiles } from '../support/files.js';
import { site } from '../support/site.js';

const WWW = '<static dir="@ROOT@/www"/>';
const loads = ['staticmod', 'extendconfiguration', 'outputfilter', 'deflatemod'];
const latin1 = (text) => Buffer.from(text, 'latin1');
const LARGE = 300 * 1024;

async function serving(name, content, parts) {
  const made = await site({ loads, host: WWW, ...parts, files: { [`www/${name}`]: content, ...parts?.files } });
  return { ...made, type: async (options) => (await made.get(`/${name}`, options)).headers['content-type'] };
}

describe.each([
  ['small', 0],
  ['large', LARGE],
])('a %s file, with no charset configured,', (_, padding) => {
  const padded = (content) => Buffer.concat([Buffer.from(content), Buffer.alloc(padding, ' ')]);

  test.each([
    ['a.html', '<meta charset="iso-8859-1">'],
    ['a.html', '<!doctype html><META CHARSET=Shift_JIS>'],
    ['a.html', `<meta content='text/html; charset=koi8-r' http-equiv="Content-Type"/>`],
    ['a.html', `<!-- ${'x'.repeat(1500)} --><meta name="a" content="b"><meta charset="windows-1252">`],
    ['a.html', '<?xml version="1.0" encoding="iso-8859-15"?><html/>'],
    ['a.xml', "<?xml version='1.0' encoding='ISO-8859-1'?><a/>"],
    ['a.xhtml', '<?xml version="1.0" encoding="iso-8859-1"?><html/>'],
    ['a.css', '@charset "iso-8859-1";'],
    ['a.txt', latin1('déjà')],
    ['a.js', latin1('"déjà"')],
    ['a.txt', Buffer.from('\ufeffé', 'utf16le')],
    ['a.txt', Buffer.from('\ufeffé', 'utf16le').swap16()],
    ['a.txt', Buffer.from('plain', 'utf16le')],
  ])('is not labelled as UTF-8: %s %#', async (name, content) => {
    expect(await (await serving(name, padded(content))).type()).toMatch(/^\w+\/[\w+]+$/);
  });

  test.each([
    ['a.txt', ''],
    ['a.txt', 'déjà'],
    ['a.html', '<meta charset=UTF8>é'],
    ['a.html', '<meta charset="utf-8"><meta charset="latin1">'],
    ['a.html', '\ufeff<meta charset="latin1">'],
    ['a.html', '<!-- <meta charset="latin1"> --><script>"<meta charset=latin1>"</script>'],
    ['a.html', '<meta name="description" content="about charset=latin1">'],
    ['a.html', '<meta charset="{{charset}}">'],
    ['a.txt', '<meta charset="latin1">'],
    ['a.css', 'a {} @charset "latin1";'],
    ['a.xml', '<?xml version="1.0"?><a encoding="latin1"/>'],
  ])('is labelled as UTF-8: %s %j', async (name, content) => {
    expect(await (await serving(name, padded(content))).type()).toMatch(/^\w+\/[\w+]+; charset=utf-8$/);
  });

  test('has one type for GET, HEAD, a range and its compressed versions', async () => {
    const content = Buffer.concat([padded('plain'), latin1('é.')]);
    const host = '<static dir="@ROOT@/www" precompressed="true"/><deflate compress="allbut"/>';
    const { get } = await serving('a.txt', content, { host, files: { 'www/a.txt.gz': gzipSync(content) } });
    for (const [options, status, encoding] of [
      [{ method: 'HEAD' }, 200],
      [{}, 200],
      [{ headers: { range: 'bytes=0-3' } }, 206],
      [{ headers: { 'accept-encoding': 'gzip' } }, 200, 'gzip'],
      [{ headers: { 'accept-encoding': 'br' } }, 200, 'br'],
    ]) {
      const { headers, ...response } = await get('/a.txt', options);
      expect([response.status, headers['content-type'], headers['content-encoding']]).toEqual([
        status,
        'text/plain',
        encoding,
      ]);
    }
  });

  test('is judged again when it changes', async () => {
    const { type, root } = await serving('a.txt', padded(latin1('é')));
    expect(await type()).toBe('text/plain');
    writeFiles(root, { 'www/a.txt': padded('é') });
    await freshness();
    expect(await type()).toBe('text/plain; charset=utf-8');
  });

  test('is judged as an index and as an error page too', async () => {
    const host = `${WWW}<static code="404" dest="@ROOT@/www/index.html"/>`;
    const { get } = await serving('index.html', padded(latin1('é')), { host });
    for (const path of ['/', '/none']) expect((await get(path)).headers['content-type']).toBe('text/html');
  });
});

test.each([0, 1, 2, 3])('a character that straddles two reads of a large file is valid (offset %d)', async (offset) => {
  const { type } = await serving('a.txt', 'x'.repeat(offset) + '😀'.repeat(200_000));
  expect(await type()).toBe('text/plain; charset=utf-8');
});

test.each([
  '<charset default="utf-8"/>',
  '<charset><extension ext="txt" value="utf-8"/></charset>',
  '<charset default="utf-8"/><charset><extension ext="css" value="latin1"/></charset>',
])('%s holds whatever the content is', async (rule) => {
  expect(await (await serving('a.txt', latin1('é'), { host: rule + WWW })).type()).toBe('text/plain; charset=utf-8');
});

test('a rule for other files configures no charset for this one', async () => {
  const host = `<charset><extension ext="css" value="utf-8"/></charset>${WWW}`;
  expect(await (await serving('a.txt', latin1('é'), { host })).type()).toBe('text/plain');
});

describe('a response never has two charsets', () => {
  test.each([
    ['regexp="text/plain" dest="text/plain; charset=latin1"', 'text/plain; charset=latin1'],
    [String.raw`regexp="(.+)" dest="\1;Charset=latin1"`, 'text/plain; charset=latin1'],
    [String.raw`regexp="(.+)" dest="\1; a=b; charset=UTF-8"`, 'text/plain; a=b; charset=utf-8'],
    ['dest="text/html; charset=latin1" replace="false"', 'text/html; charset=latin1'],
    [`regexp="plain" dest='x; note="a; charset=b"'`, 'text/x; note="a; charset=b"; charset=utf-8'],
  ])('after <outputfilter %s>', async (attributes, expected) => {
    const host = `${WWW}<outputfilter header="Content-Type" ${attributes}/>`;
    expect(await (await serving('a.txt', 'a', { host })).type()).toBe(expected);
  });

  test('where the configured type has one, in any case', async () => {
    const host = `<contenttype><extension ext="txt" value="text/plain;Charset=latin1"/></contenttype>${WWW}`;
    expect(await (await serving('a.txt', 'a', { host })).type()).toBe('text/plain;Charset=latin1');
  });
});
