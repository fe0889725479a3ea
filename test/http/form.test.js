import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { connect } from '../support/client.js';
import { eventually } from '../support/command.js';
import { seeded } from '../support/seeded.js';
import { site } from '../support/site.js';

const UPLOADS = '<uploaddir>@ROOT@/up</uploaddir>';
const ROOMY = '<maxrequestbodysize>infinity</maxrequestbodysize>';
const ENCODED = 'application/x-www-form-urlencoded';
const MULTIPART = 'multipart/form-data; boundary=B';
const END = '--B--\r\n';
const MIB = 1024 * 1024;

const start = (parameters, more = '') => `--B\r\nContent-Disposition: form-data; ${parameters}\r\n${more}\r\n`;
const field = (name, value) => `${start(`name="${name}"`)}${value}\r\n`;
const file = (name, content) => `${start(`name="f"; filename="${name}"`)}${content}\r\n`;

/** A site that reads each request's form. `forms` gathers them, with each file's content and mode at that time. */
async function accepting(server = UPLOADS, { before = '', after } = {}) {
  const forms = [];
  async function handle(request) {
    const { fields, files } = await request.form();
    const opened = files.map((one) => ({ ...one, bytes: fs.readFileSync(one.path), mode: fs.statSync(one.path).mode }));
    forms.push({ fields: [...fields], files: opened });
    await after?.(request);
    return { kind: 'found', response: { body: 'ok' } };
  }
  const extensions = [{ name: 'probe', tags: { form: { create: () => ({ handle }) } } }];
  const host = `${before}<form/>`;
  const made = await site({ loads: ['extendconfiguration'], extensions, server, host, files: { 'up/': '' } });
  const stored = () => fs.readdirSync(`${made.root}/up`);
  return {
    ...made,
    forms,
    stored,
    emptied: () => eventually(() => expect(stored()).toEqual([])),
    post: async (body, type = MULTIPART, headers = {}) =>
      (await made.get('/', { method: 'POST', body, headers: { 'content-type': type, ...headers } })).status,
  };
}

/** A chunked body that begins so and never ends. */
function unfinished(text) {
  const body = new PassThrough();
  body.write(text);
  return body;
}

describe('a URL-encoded form', () => {
  test('keeps order and repeats, and is decoded as UTF-8 however it is cut', async () => {
    const { post, forms } = await accepting('');
    const bytes = [...Buffer.from('?a=1&b=x+y%26%C3%A9&b=é&empty&bad=%zz')].map((byte) => Buffer.of(byte));
    expect(await post(Readable.from(bytes), `${ENCODED.toUpperCase()}; charset=UTF-8`)).toBe(200);
    expect(forms[0].fields.map((pair) => pair.join(':'))).toEqual(['?a:1', 'b:x y&é', 'b:é', 'empty:', 'bad:%zz']);
  });

  test('has at most 10,000 fields and 8 MiB, whatever the body may have', async () => {
    const { post } = await accepting(ROOMY);
    const fields = (count) => Array(count).fill('a=1').join('&');
    expect([await post(fields(10_000), ENCODED), await post(fields(10_001), ENCODED)]).toEqual([200, 413]);
    expect(await post(unfinished('a'.repeat(8 * MIB + 1)), ENCODED)).toBe(413);
    expect(await post(unfinished('a'), ENCODED, { 'content-length': `${8 * MIB + 1}` })).toBe(413);
  });
});

test('no body is an empty form, and a body of another type or in a content coding gets 415', async () => {
  const { post, forms } = await accepting();
  expect([await post(undefined), await post('{}', 'application/json'), await post('a=1', '')]).toEqual([200, 415, 415]);
  expect(await post('a=1', ENCODED, { 'content-encoding': 'gzip' })).toBe(415);
  expect(forms).toEqual([{ fields: [], files: [] }]);
});

describe('a multipart form', () => {
  test('as fetch sends it gives fields, and private files under names that the server chose', async () => {
    const { listen, forms, root, emptied } = await accepting();
    const bytes = randomBytes(MIB);
    const body = new FormData();
    body.append('é', 'one\r\ntwo €');
    body.append('photo', new Blob([bytes], { type: 'image/png' }), 'été.png');
    body.append('photo', new Blob([]), 'été.png');
    expect(await (await fetch(`http://127.0.0.1:${await listen()}/`, { method: 'POST', body })).text()).toBe('ok');
    const [{ fields, files }] = forms;
    expect(fields).toEqual([['é', 'one\r\ntwo €']]);
    expect(files).toMatchObject([{ field: 'photo', type: 'image/png', size: MIB, rawName: 'été.png' }, { size: 0 }]);
    expect(files[0].bytes.equals(bytes)).toBe(true);
    for (const { path, mode } of files) {
      expect([path.replace(root, ''), mode & 0o777]).toEqual([
        expect.stringMatching(/^\/up\/upload-[\da-f-]+$/),
        0o600,
      ]);
    }
    await emptied();
  });

  test.each([
    ['../../up/x', 'x'],
    ['C:\\photos\\a b.png', 'a b.png'],
    ['a\u001b.txt', 'a.txt'],
    ['a/..', 'none'],
    ['a/', 'none'],
  ])('with the file %j has the base name %s', async (rawName, baseName) => {
    const { post, forms } = await accepting();
    await post(file(rawName, 'x') + END);
    expect(forms[0].files).toMatchObject([{ rawName, baseName }]);
  });

  test('needs <uploaddir> for a file, but not for fields or a file field left empty', async () => {
    const { post, forms } = await accepting('');
    expect([await post(field('a', '1') + file('', '') + END), await post(unfinished(file('a', 'x')))]).toEqual([
      200, 403,
    ]);
    expect(forms.map(({ fields }) => fields.join(' '))).toEqual(['a,1 f,']);
  });

  test.each([
    ['the server', `${UPLOADS}<maxuploadfilesize>100</maxuploadfilesize>`, ''],
    ['the site', '', `${UPLOADS}<maxuploadfilesize>100</maxuploadfilesize>`],
  ])('gets 413 as soon as a file passes the limit of %s', async (_, server, before) => {
    const { post, emptied } = await accepting(server, { before });
    const fitting = file('a', 'x'.repeat(100));
    expect([await post(fitting + fitting + END), await post(file('a', 'x'.repeat(101)) + END)]).toEqual([200, 413]);
    expect(await post(unfinished(fitting + file('b', 'x'.repeat(200))))).toBe(413);
    await emptied();
  });

  test.each([
    ['a chunked body past its limit', '<maxrequestbodysize>1k</maxrequestbodysize>', file('a', 'x'.repeat(2000))],
    ['too many files', '', file('a', 'x').repeat(102)],
    ['too many fields', '', field('a', 'x').repeat(10_002)],
    ['too much in fields', ROOMY, field('a', 'x'.repeat(3 * MIB)).repeat(3) + END],
    [
      'a field that is too long until it is decoded',
      ROOMY,
      `${start('name="a"', 'Content-Type: text/plain; charset=utf-16le\r\n')}${'x\0'.repeat(5 * MIB)}\r\n${END}`,
    ],
  ])('gets 413 for %s', async (_, server, text) => {
    const { post, emptied } = await accepting(UPLOADS + server);
    expect(await post(text.endsWith(END) ? text : unfinished(text))).toBe(413);
    await emptied();
  });

  test.each([
    ['no boundary', file('a', 'x') + END, 'multipart/form-data'],
    ['another boundary', file('a', 'x') + END, 'multipart/form-data; boundary=C'],
    ['an end inside a file', file('a', 'x'), MULTIPART],
    ['an end inside a field', field('a', 'x'), MULTIPART],
    ['an end inside headers', `${file('a', 'x')}--B\r\nContent-Dis`, MULTIPART],
  ])('gets 400 for %s', async (_, body, type) => {
    const { post, emptied, logs } = await accepting();
    expect([await post(body, type), logs]).toEqual([400, []]);
    await emptied();
  });

  test('that is mangled in any way gets an answer, and leaves nothing behind', async () => {
    const { post, emptied, logs } = await accepting(`${UPLOADS}<timeout>600</timeout>`);
    const pieces = fc.constantFrom(
      ...[field('a', '1'), file('a', 'x'), file('b', 'x'.repeat(70_000)), start('name'), start("filename*=x''%")],
      ...[END, '--B', '--B\r\n', '\r\n', '\r\n\r\n', '--', 'Content-Type: ;\r\n', 'Content-Disposition:\r\n', 'x'],
    );
    const answered = async (chunks, whole) => {
      const status = await post(whole ? chunks.join('') : Readable.from(chunks.map((one) => Buffer.from(one))));
      expect([200, 400]).toContain(status);
    };
    await fc.assert(fc.asyncProperty(fc.array(pieces, { minLength: 1 }), fc.boolean(), answered), {
      ...seeded(1000),
      timeout: 30_000,
      endOnFailure: true,
    });
    expect(logs).toEqual([]);
    await emptied();
  });
});

describe('an upload', () => {
  test('is on disk while it arrives, and removed when the client leaves', async () => {
    const { listen, stored, emptied, root, logs } = await accepting();
    const { socket } = await connect(await listen());
    socket.write(`POST / HTTP/1.1\r\nhost: a\r\ncontent-type: ${MULTIPART}\r\ncontent-length: ${MIB}\r\n\r\n`);
    socket.write(file('whole', 'x') + file('half', 'x'.repeat(200_000)));
    const sizes = () => stored().map((name) => fs.statSync(`${root}/up/${name}`).size);
    await eventually(() => expect(sizes().sort()).toEqual([1, 200_000]));
    socket.destroy();
    await emptied();
    expect(logs).toEqual([]);
  });

  test('is removed when the step fails', async () => {
    const { post, forms, emptied } = await accepting(UPLOADS, { after: () => Promise.reject(new Error('on purpose')) });
    expect([await post(file('a', 'x') + END), forms[0].files.length]).toEqual([500, 1]);
    await emptied();
  });

  test('stays if a step moves it, which a copy of the request can', async () => {
    const keep = async (request) => {
      const [{ path }] = (await request.withUrl('/other').form()).files;
      fs.renameSync(path, path.replace(/upload-[^/]*$/, 'kept'));
    };
    const { post, stored, logs } = await accepting(UPLOADS, { after: keep });
    expect(await post(file('a', 'x') + file('b', 'x') + END)).toBe(200);
    await eventually(() => expect([stored(), logs]).toEqual([['kept'], []]));
  });

  test.each([
    ['has arrived whole', () => file('a', 'x') + END],
    ['is still arriving', () => unfinished(file('a', 'x'))],
  ])("that %s and cannot be stored is the server's fault, and logged", async (_, body) => {
    const { post, root, logs } = await accepting();
    fs.rmdirSync(`${root}/up`);
    expect(await post(body())).toBe(500);
    expect(logs).toMatchObject([{ err: { code: 'ENOENT' } }]);
  });
});
