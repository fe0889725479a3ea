import fs from 'node:fs';
import { expect, test } from 'vitest';
import { withPriorities } from '../../dist/src/base/logging/journal.js';
import { eventually } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { conf, running } from './running.js';

test('systemd is told of readiness, of each reload and of a failed one, and only by the supervisor', async () => {
  const bin = tempTree({
    'systemd-notify': '#!/bin/sh\necho "$NOTIFY_SOCKET $*" >> "$0.log"\n',
    'systemd-notify.log': '',
  });
  fs.chmodSync(`${bin}/systemd-notify`, 0o755);
  const told = () =>
    fs
      .readFileSync(`${bin}/systemd-notify.log`, 'utf8')
      .replace(/USEC=\d+/g, 'USEC')
      .split('\n');
  const server = await running({
    env: { PATH: `${bin}:${process.env.PATH}`, NOTIFY_SOCKET: `${bin}/socket` },
    files: { 'lib/text.mjs': 'export const text = String(process.env.NOTIFY_SOCKET);' },
  });
  await eventually(() => expect(told()).toHaveLength(2));
  expect(await server.get()).toBe('undefined');
  server.write({ 'o.conf': conf('<mistake/>') });
  await server.command('reload');
  server.write({ 'o.conf': conf() });
  await server.command('reload');
  const [ready, reloading] = [`${bin}/socket READY=1 STATUS=Serving`, `${bin}/socket RELOADING=1 MONOTONIC_USEC`];
  expect(told()).toEqual([ready, reloading, expect.stringMatching(/READY=1 .*failed.*mistake/), reloading, ready, '']);
});

test("each line for the journal gets its priority, and a message's text cannot choose one", () => {
  const lines = ['{"level":"error","msg":"\u2028{"level":"warn"}', '{"level":"warn"}', '{"level":"info"}'];
  expect(withPriorities(lines.join('\n'))).toBe(`<3>${lines[0]}\n<4>${lines[1]}\n<6>${lines[2]}`);
});
