import { once } from 'node:events';
import fs from 'node:fs';
import https from 'node:https';
import { expect, test } from 'vitest';
import { freePort, send } from '../support/client.js';
import { eventually, ozoned, serve } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { control } from '../support/in-process.js';
import { configuration } from '../support/site.js';
import { acmeAuthority, presented } from './acme-authority.js';

async function configured(workers = 1) {
  const authority = await acmeAuthority();
  const ports = { http: await freePort(), https: await freePort() };
  authority.ports = ports;
  const root = tempTree({
    'ca.crt': authority.ca,
    'o.conf': configuration({
      port: ports.http,
      loads: ['acmemod'],
      server: `<port protocol="HTTPS">127.0.0.1:${ports.https}</port><datadir>data</datadir>
        <workers>${workers}</workers><shutdowntimeout>300</shutdowntimeout>`,
      hosts: `<host hostfilter="a.test"><acme email="a@example.org" directory="${authority.directory}" ca="ca.crt"/></host>`,
    }),
  });
  const run = async (command, ...args) => (await ozoned([command, '-c', 'o.conf', ...args], root)).output;
  return {
    authority,
    ports,
    root,
    run,
    certified: () => eventually(() => presented(ports.https, 'a.test', authority.root)),
  };
}

test('two workers and a reload in mid-order make one order, and status shows its expiry', async () => {
  const { authority, ports, root, certified } = await configured(2);
  authority.unreachable = () => reloaded.then(() => false);
  const reloaded = eventually(() => expect(authority.orders).toHaveLength(1)).then(() => control('reload', root));
  await serve(['-c', 'o.conf'], root);
  const expiry = new Date((await certified()).valid_to).toISOString().replace('.000', '');
  await eventually(async () => {
    expect((await control('status', root)).output.match(/certificate a\.test: [^,\n]*/g)).toEqual([
      `certificate a.test: expires ${expiry}`,
    ]);
  });
  expect(authority.orders).toHaveLength(1);
  const { headers } = await send(ports.http, 'http://a.test?q');
  expect(headers.location).toBe(`https://a.test:${ports.https}/?q`);
});

test('the lock of a server that was killed in mid-order runs out', async () => {
  const { authority, root, certified } = await configured();
  authority.intercept = () => new Promise(() => {});
  const killed = await serve(['-c', 'o.conf'], root);
  await eventually(() => expect(authority.requests).toHaveLength(1));
  process.kill(-killed.child.pid, 'SIGKILL');
  await killed.exited;
  authority.intercept = undefined;
  // The next server's clock is ahead by the 20 seconds that the lock lasts.
  fs.writeFileSync(`${root}/later.cjs`, 'const { now } = Date; Date.now = () => now() + 20_000;');
  const env = { NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} -r ./later.cjs` };
  // The killed worker may hold the ports for a moment longer than its supervisor.
  await eventually(() => serve(['-c', 'o.conf'], root, { env }));
  expect((await certified()).subjectaltname).toBe('DNS:a.test');
});

test('check and explain contact no authority and write no file', async () => {
  const { authority, ports, root, run } = await configured();
  expect(await run('check', '--strict')).toContain('is OK');
  expect(await run('explain', 'http://a.test/.well-known/acme-challenge/x')).toContain(
    `https://a.test:${ports.https}/`,
  );
  expect([authority.requests, fs.readdirSync(root).sort()]).toEqual([[], ['ca.crt', 'o.conf']]);
});

test("check refuses a name that Let's Encrypt cannot certify", async () => {
  const root = tempTree({
    'o.conf': configuration({
      loads: ['acmemod'],
      server: '<port protocol="HTTPS">127.0.0.1:0</port><datadir>data</datadir>',
      hosts: '<host hostfilter="localhost"><acme email="a@example.org"/></host>',
    }),
  });
  expect((await ozoned(['check', '-c', 'o.conf'], root)).output).toContain('localhost is not a public name');
});

test('--https serves a folder at once, always under the same root, and never its keys', async () => {
  const root = tempTree({ 'index.html': 'hello' });
  const env = { XDG_DATA_HOME: `${root}/a & b` };
  const trusted = `${root}/a & b/ozoned/acme/local/root.crt`;
  let ca;
  for (const servername of ['localhost', '']) {
    const running = await serve(['.', '--https', '-P', '0'], root, { env });
    ca ??= fs.readFileSync(trusted, 'utf8');
    async function get(path) {
      const request = https.get({ host: '127.0.0.1', port: running.port, servername, path, ca, agent: false });
      const [response] = await once(request, 'response');
      return [response.statusCode, String(Buffer.concat(await response.toArray()))];
    }
    expect(await get('/')).toEqual([200, 'hello']);
    expect((await get('/a%20&%20b/ozoned/acme/local/root.pem'))[0]).toBe(404);
    await eventually(() => expect(running.output).toContain(trusted));
    // The next start must put it back.
    expect(fs.readFileSync(trusted, 'utf8')).toBe(ca);
    fs.rmSync(trusted);
  }
  expect(ca).not.toContain('PRIVATE');
});

test('--https cannot be combined with a configuration', async () => {
  const { code, output } = await ozoned(['-c', 'o.conf', '--https'], tempTree());
  expect([code, output]).toEqual([1, expect.stringContaining('--https is for serving a folder')]);
});
