import fs from 'node:fs';
import { expect, test } from 'vitest';
import { running } from '../process/running.js';
import { send } from '../support/client.js';
import { eventually, launch } from '../support/command.js';
import { tempTree } from '../support/files.js';

const lines = (file) => fs.readFileSync(file, 'utf8').split('\n').slice(0, -1);

test('long lines from two workers stay whole, and all are written by the end of a shutdown', async () => {
  const server = await running({ server: '<workers>2</workers><logdir>log</logdir>' });
  const targets = Array.from({ length: 200 }, (_, index) => `/a.txt?${index}-${'x'.repeat(6000)}`);
  await Promise.all(targets.map((target) => server.get(target)));
  await server.command('stop');
  const records = lines(`${server.root}/log/access.log`).map((line) => JSON.parse(line));
  expect(records.map(({ target }) => target).sort()).toEqual(targets.sort());
  expect(records[0]).toMatchObject({ remoteAddress: '127.0.0.1', method: 'GET', status: 200, bytes: 1 });
});

test('warnings and errors each have their file, and --silent keeps them off the terminal', async () => {
  const server = await running({ server: '<logdir>log</logdir><extension name="eliom"/>' });
  await server.get('/crash');
  await eventually(() => expect(lines(`${server.root}/log/errors.log`)[0]).toContain('stray'));
  expect(lines(`${server.root}/log/warnings.log`)[0]).toContain('skipping eliom');
  await server.command('stop');

  const silent = launch(['-s', '-c', 'o.conf'], server.root);
  await eventually(async () => expect((await server.command('status')).code).toBe(0));
  await server.command('stop');
  expect([await silent.exited, silent.output]).toEqual([0, '']);
});

test("the combined format keeps a client's text inside its field", async () => {
  const server = await running({ server: '<accesslog format="combined"/>' });
  await send(server.port, '/a.txt?"', { headers: { 'user-agent': 'a" "b\\\xe9' } });
  const line = /^127\.0\.0\.1 - - \[\d\d\/\w{3}\/\d{4}:\d\d:\d\d:\d\d \+0000\] (.*)$/m;
  await eventually(() =>
    expect(line.exec(server.output)[1]).toBe('"GET /a.txt?\\x22 HTTP/1.1" 200 1 "-" "a\\x22 \\x22b\\x5c\\xe9"'),
  );
});

test('SIGUSR2 reopens the logs after a rotation', async () => {
  const server = await running({ server: '<logdir>log</logdir>' });
  const log = `${server.root}/log/access.log`;
  fs.renameSync(log, `${log}.1`);
  server.child.kill('SIGUSR2');
  await eventually(async () => {
    await server.get('/a.txt');
    expect(lines(log)[0]).toContain('/a.txt');
  });
});

test.runIf(fs.existsSync('/dev/full'))('a full disk is reported once and stops nothing', async () => {
  const server = await running({ server: '<logdir>log</logdir>', files: { 'log/access.log': { link: '/dev/full' } } });
  await server.get();
  await eventually(() => expect(server.output).toContain('log lines are being lost: no space left'));
  expect(await server.get()).toBe('one');
  expect((await server.command('stop')).code).toBe(0);
  expect(server.output.match(/being lost/g)).toHaveLength(1);
});

test.each(['destroy', 'pause'])(
  'standard output whose reader has called %s() stops neither serving nor stopping',
  async (method) => {
    const server = await running();
    server.child.stdout[method]();
    for (let count = 0; count < 700; count++) expect(await server.get(`/?${'x'.repeat(8000)}`)).toBe('one');
    if (method === 'pause') await eventually(() => expect(server.output).toContain('not keeping up'));
    expect((await server.command('reload')).code).toBe(0);
    expect((await server.command('stop')).code).toBe(0);
    server.child.stdout.destroy();
  },
);

test('<syslog> hands each log to the logger command with its priority', async () => {
  const bin = tempTree({ logger: { mode: 0o755, text: '#!/bin/sh\nexec cat > "@ROOT@/$4"\n' } });
  const server = await running({ server: '<syslog>local3</syslog>', env: { PATH: `${bin}:${process.env.PATH}` } });
  await server.get('/crash');
  await eventually(() => expect(lines(`${bin}/local3.info`)[0]).toContain('"target":"/crash"'));
  await eventually(() => expect(lines(`${bin}/local3.err`)[0]).toContain('stray'));
});
