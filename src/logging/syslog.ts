import { spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Writable } from 'node:stream';
import type { Channel } from './logger.js';

const SEVERITIES: Readonly<Record<Channel, string>> = { access: 'info', warnings: 'warning', errors: 'err' };
/** Ocsigen's names that `logger` does not know. */
const FACILITIES: Readonly<Record<string, string>> = {
  kernel: 'kern',
  security: 'auth',
  console: 'daemon',
  ntp: 'daemon',
};

/** Node cannot write to the datagram socket of syslog, so lines go through the standard `logger` command. */
export async function openSyslog(facility: string, channel: Channel): Promise<Writable> {
  const priority = `${FACILITIES[facility] ?? facility}.${SEVERITIES[channel]}`;
  // Without a size, util-linux's logger cuts lines at 1 KiB.
  const size = process.platform === 'linux' ? ['--size', '8192'] : [];
  // In a process group of its own it outlives a Ctrl-C, and ends with its input.
  const child = spawn('logger', ['-t', 'ozoned', '-p', priority, ...size], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  await once(child, 'spawn');
  child.unref();
  return child.stdin;
}
