import fs from 'node:fs';
import http from 'node:http';
import zlib from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { freePort, listen, send } from '../support/client.js';
import { eventually, ozoned, serve } from '../support/command.js';
import { freshness, isRoot, tempTree, writeFiles } from '../support/files.js';
import { serveInProcess } from '../support/site.js';
import { tree } from './fixture.mjs';

// Each case is a configuration, files, and either requests with their expected answers or the errors that refuse it.
// Requests go through real sockets to a server in this process, and a refusal comes from `check`. The command starts
// each file's first case and first refusal, every case about its warnings, and with CONFORMANCE=command all of them.

const DECODERS = { gzip: zlib.gunzipSync, deflate: zlib.inflateSync, br: zlib.brotliDecompressSync };
const isDebian = fs.existsSync('/etc/debian_version') && fs.existsSync('/usr/sbin/nologin');

async function echo(request, response) {
  const body = Buffer.concat(await request.toArray());
  const lines = Object.entries(request.headers).map((header) => header.join(': '));
  if (request.url === '/moved')
    response.writeHead(302, { location: `http://127.0.0.1:${request.socket.localPort}/here` });
  else
    response.writeHead(request.url === '/missing' ? 404 : 200, {
      'content-type': 'text/plain',
      'set-cookie': ['a=1', 'b=2'],
    });
  response.end([`${request.method} ${request.url}`, ...lines, `body: ${body}`, ''].join('\n'));
}

async function prepare(one, loads) {
  const root = tempTree();
  const marks = {
    '@ROOT@': root,
    '@BACKEND@': `127.0.0.1:${await listen(http.createServer(echo))}`,
    '@PORT@': await freePort(),
    '@CLOSED@': `127.0.0.1:${await freePort()}`,
  };
  const fill = (text) => text.replace(/@[A-Z]+@/g, (mark) => marks[mark] ?? mark);
  const lines = [
    '<ocsigen>',
    '<server>',
    '<port>127.0.0.1:@PORT@</port><logdir>@ROOT@/var</logdir><datadir>@ROOT@/var</datadir>',
    (one.loads ?? loads).map((name) => `<extension findlib-package="ocsigenserver.ext.${name}"/>`).join(''),
    one.server ?? '',
    one.hosts ?? `<host defaulthostname="localhost">\n${one.host}\n</host>`,
    '</server></ocsigen>',
  ];
  const text = fill(lines.join('\n'));
  writeFiles(root, { ...tree, ...one.files, 'server.conf': one.encode?.(text) ?? text }, fill);
  return { root, fill };
}

function compare(response, expected, { label, base, fill }) {
  const holds = (actual, wanted, what) => {
    const value = expect(Array.isArray(actual) ? actual.join(', ') : actual, `${label}: ${what}`);
    if (wanted === null) value.toBeUndefined();
    else if (wanted instanceof RegExp) value.toMatch(wanted);
    else value.toBe(fill(wanted));
  };
  const decode = response.bytes.length > 0 && DECODERS[response.headers['content-encoding']];
  const body = decode ? String(decode(response.bytes)) : response.body;
  expect([expected.status].flat(), label).toContain(response.status);
  for (const wanted of [expected.body ?? []].flat()) holds(body, wanted, 'body');
  if (expected.lacks) expect(body, label).not.toMatch(expected.lacks);
  if (expected.location)
    holds(new URL(response.headers.location, base).href, new URL(fill(expected.location), base).href, 'location');
  for (const [name, wanted] of Object.entries(expected.has ?? {})) holds(response.headers[name], wanted, name);
}

async function play(steps, { root, fill }, port) {
  let remembered;
  for (const step of steps) {
    if (step.write) {
      writeFiles(root, step.write, fill);
      await freshness();
      continue;
    }
    const [label, expected] = step;
    if ((expected.root && !isRoot) || (expected.debian && !isDebian)) continue;
    const [method, target] = fill(label).split(' ');
    const given = Object.entries(expected.with ?? {});
    const headers = Object.fromEntries(
      given.map(([name, it]) => [
        name,
        typeof it === 'function' ? it(remembered) : Array.isArray(it) ? it.map(fill) : fill(it),
      ]),
    );
    const response = await send(port, target, { method, headers, body: expected.send });
    if (expected.remember) remembered = response.headers;
    compare(response, expected, { label, fill, base: `http://${headers.host ?? `127.0.0.1:${port}`}/` });
  }
}

for (const file of fs.readdirSync(new URL('cases', import.meta.url))) {
  const { loads, cases } = await import(`./cases/${file.replace('.mjs', '')}.mjs`);
  describe(file, () => {
    for (const one of cases) {
      test(one.name, async () => {
        const prepared = await prepare(one, loads);
        const isFirst = one === cases[0] || one === cases.find(({ refused }) => refused);
        const needsCommand = process.env.CONFORMANCE === 'command' || isFirst || one.warns || one.env;
        if (one.steps && !needsCommand) {
          await play(one.steps, prepared, await serveInProcess(prepared.root, 'server.conf'));
          return;
        }
        const args = ['-c', `${prepared.root}/server.conf`];
        if (one.steps) {
          const server = await serve(args, prepared.root, { env: one.env });
          await play(one.steps, prepared, server.port);
          for (const pattern of one.warns ?? []) await eventually(() => expect(server.output).toMatch(pattern));
          return;
        }
        const { code, output } = await ozoned(needsCommand ? args : ['check', ...args], prepared.root);
        expect(code).toBe(1);
        for (const pattern of one.refused) expect(output).toMatch(pattern);
        expect(output).not.toMatch(/^\s+at .*:\d+:\d+/m);
      });
    }
  });
}
