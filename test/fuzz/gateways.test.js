import { validateHeaderName, validateHeaderValue } from 'node:http';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { readCgiReply } from '../../dist/extensions/cgimod/cgi-reply.js';
import { decodeOutput } from '../../dist/extensions/cgimod/fastcgi-records.js';
import { END, end, record, STDERR, STDOUT } from '../extensions/fastcgi-records.js';
import { damagedBytes, seeded } from '../support/seeded.js';

const RUNS = seeded(500, 3875);

const CGI_ERRORS =
  /^(it wrote nothing|its output ended within the headers|its headers are longer than 64 KiB|".*" is not a (header|status|length))$/s;
const FASTCGI_ERRORS = /^(the reply is not FastCGI|the FastCGI server (refused: \w|closed the connection))/;

const bytes = fc.uint8Array({ maxLength: 40 }).map((array) => Buffer.from(array));
const latin1 = (text) => Buffer.from(text, 'latin1');
const words = (...all) => fc.constantFrom(...all).map(latin1);
const joined = (...parts) => fc.tuple(...parts).map((all) => Buffer.concat(all.flat()));
/** The sizes of the chunks, which repeat. */
const cuts = fc.array(fc.integer({ min: 1, max: 30 }), { minLength: 1, maxLength: 8 });

const newline = words('\n', '\r\n');
const header = joined(
  words('Status', 'Location', 'Content-Length', 'Content-Type', 'Set-Cookie', '__proto__', 'constructor'),
  words(':', ': ', ':\t'),
  words('200', '404 Gone', '101', '600', '', '/a?b', '//a', '/\xc3\xa0', 'http://a.test/', '-1', 'a=1 '),
  newline,
);
const cgiOutput = joined(fc.array(header, { maxLength: 4 }), newline, bytes);

const anyRecord = fc
  .tuple(fc.constantFrom(STDOUT, STDOUT, STDERR, END, 11), fc.oneof(bytes, cgiOutput), fc.nat(255))
  .map((parts) => record(...parts));
const fastCgiOutput = joined(fc.array(anyRecord, { maxLength: 4 }), fc.constantFrom(0, 0, 2, 9).map(end));

async function* inChunks(whole, sizes) {
  for (let at = 0, turn = 0; at < whole.length; turn++) {
    const size = sizes[turn % sizes.length];
    yield whole.subarray(at, at + size);
    at += size;
  }
}

async function readCgi(chunks) {
  try {
    const { body, ...reply } = await readCgiReply(chunks);
    return { ...reply, body: body && Buffer.concat(await body.toArray()) };
  } catch (error) {
    return { error: error.message };
  }
}

async function readFastCgi(chunks) {
  const [stdout, stderr] = [[], []];
  let error;
  try {
    for await (const chunk of decodeOutput(chunks, (text) => stderr.push(text))) stdout.push(chunk);
  } catch (thrown) {
    error = thrown.message;
  }
  return { stdout: Buffer.concat(stdout), stderr: Buffer.concat(stderr), error };
}

/** Reads `whole` at once and in pieces, which must come to the same. */
async function bothWays(read, whole, sizes) {
  const outcome = await read(inChunks(whole, [whole.length]));
  expect(await read(inChunks(whole, sizes))).toEqual(outcome);
  return outcome;
}

const holds = (name, ...property) => test(name, () => fc.assert(fc.asyncProperty(...property), RUNS));

holds(
  'any CGI output gives a reply that can be sent or a clear error, however it is cut',
  fc.oneof(cgiOutput, damagedBytes(cgiOutput), bytes),
  cuts,
  async (whole, sizes) => {
    const { error, localRedirect, status, headers, body } = await bothWays(readCgi, whole, sizes);
    if (error !== undefined) expect(error).toMatch(CGI_ERRORS);
    else if (localRedirect !== undefined) expect(localRedirect).toMatch(/^\/(?![/\\])[\t -~]*$/);
    else {
      expect(String(status)).toMatch(/^[2-5]\d\d$/);
      for (const [name, values] of Object.entries(headers)) {
        validateHeaderName(name);
        validateHeaderValue(name, values);
      }
      expect(body.toString('latin1')).toBe(/\n\r?\n(.*)/s.exec(whole.toString('latin1'))[1]);
    }
  },
);

test.each([
  [64 * 1024, undefined],
  [64 * 1024 + 1, 'its headers are longer than 64 KiB'],
])('a head of %d bytes is judged alike wherever its end is cut', async (length, error) => {
  const whole = latin1(`${'X: '.padEnd(length, 'a')}\n\r\nbody`);
  for (let first = length - 1; first <= length + 3; first++) {
    expect((await bothWays(readCgi, whole, [first])).error).toBe(error);
  }
});

holds(
  'any FastCGI reply gives output or a clear error, however it is cut',
  fc.oneof(fastCgiOutput, damagedBytes(fastCgiOutput), bytes),
  cuts,
  async (whole, sizes) => {
    const { error } = await bothWays(readFastCgi, whole, sizes);
    if (error !== undefined) expect(error).toMatch(FASTCGI_ERRORS);
  },
);

holds(
  'a FastCGI reply gives exactly its two streams, and no part of it passes for the whole',
  fc.array(fc.tuple(fc.constantFrom(STDOUT, STDERR), bytes, fc.nat(255))),
  cuts,
  fc.nat(),
  async (parts, sizes, cut) => {
    const whole = Buffer.concat([...parts.map((part) => record(...part)), end()]);
    const stream = (wanted) => Buffer.concat(parts.flatMap(([type, content]) => (type === wanted ? [content] : [])));
    expect(await readFastCgi(inChunks(whole, sizes))).toEqual({ stdout: stream(STDOUT), stderr: stream(STDERR) });
    expect((await readFastCgi(inChunks(whole.subarray(0, cut % whole.length), sizes))).error).toMatch(/before the end/);
  },
);
