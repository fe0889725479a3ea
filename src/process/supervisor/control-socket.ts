import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, lstatSync, readdirSync, realpathSync } from 'node:fs';
import { connect, createServer, type Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { ConfigError, codeOf, messageOf, problemsOf } from '../../base/diagnostics/problem.js';
import { removeStaleSocket } from '../../base/ports/bind.js';
import { parsePort } from '../../base/ports/port.js';
import { openFolder, type TrustedFolder } from '../../base/system/trusted-path.js';
import { within } from '../../base/timing/deadline.js';
import { isRoot } from '../../config/account.js';
import { onLines } from './lines.js';

/**
 * The control socket, through which `ozoned reload`, `stop` and `status` reach a server. Each server has a Unix socket
 * in a folder that only its user can enter. A client connects to all of them, and each replies with the paths of its
 * configuration file. The client so finds the right server even if that file no longer parses.
 */

export interface CommandResult {
  readonly ok: boolean;
  readonly text: string;
}

const REPLY_TIMEOUT_SECONDS = 5;

/** Root's is a subfolder, so that `/run/ozoned` can be open to those who use a command pipe or a Unix port in it. */
const ROOT_FOLDER = '/run/ozoned/control';

function runtimeFolder(): string {
  const system =
    isRoot() && process.platform === 'linux' ? ROOT_FOLDER : join(tmpdir(), `ozoned-${process.geteuid?.()}`);
  return resolve(process.env.OZONED_RUNTIME_DIR || system);
}

/** A server of version 0.1.0, which may still run after an upgrade, has its socket in `/run/ozoned` itself. */
function folderToSearch(): string {
  const folder = runtimeFolder();
  if (folder !== ROOT_FOLDER || existsSync(folder)) return folder;
  const parent = lstatSync(dirname(folder), { throwIfNoEntry: false });
  return parent && (parent.mode & 0o077) === 0 ? dirname(folder) : folder;
}

function socketsIn({ path, pinnedPath, location }: TrustedFolder): string[] {
  const stats = lstatSync(path);
  if (!stats.isDirectory() || stats.uid !== process.geteuid?.() || (stats.mode & 0o077) !== 0) {
    throw new ConfigError({ message: `${location} is not a folder of this user's alone, with mode 700` });
  }
  return readdirSync(path)
    .filter((name) => name.endsWith('.sock'))
    .map((name) => join(pinnedPath, name));
}

/** Returns the function that stops listening. Connections stay open, so that a client sees the process end. */
export async function serveControl(
  files: () => string[],
  runCommand: (line: string) => Promise<CommandResult>,
): Promise<() => void> {
  // The folder stays open for the life of the process, because closing the server unlinks the socket through it.
  const folder = await openFolder(runtimeFolder(), { mode: 0o700 });
  await Promise.all(socketsIn(folder).map(removeStaleSocket));
  const server = createServer((socket) => {
    const send = (message: object): unknown => socket.write(`${JSON.stringify(message)}\n`);
    send(files());
    socket.on('error', () => {});
    onLines(socket, (line) =>
      runCommand(line.trim()).then(send, (error: unknown) => send({ ok: false, text: messageOf(error) })),
    );
  });
  const { path } = parsePort(`unix:${folder.pinnedPath}/${randomBytes(4).toString('hex')}.sock`);
  await once(server.listen(path), 'listening');
  return () => server.close();
}

/**
 * Sends a command to the server that runs on `file`, and waits for the result. After `shutdown`, waits for its exit.
 */
export async function sendControl(file: string, command: string): Promise<CommandResult> {
  let paths: string[] = [];
  try {
    paths = socketsIn(await openFolder(folderToSearch()));
  } catch (error) {
    if (codeOf(error) !== 'ENOENT' && codeOf(error) !== 'EACCES') throw new ConfigError(problemsOf(error));
  }
  const peers = await Promise.all(paths.map(connectToServer));
  const [peer, second] = peers.filter(({ files }) => files.some((served) => realPath(served) === realPath(file)));
  if (second) return { ok: false, text: `several servers are running on ${file}; send one of them a signal` };
  if (!peer) return { ok: false, text: `no server of this user is running on ${file}` };
  peer.socket.write(`${command}\n`);
  const outcome = (await nextMessage(peer.socket)) as CommandResult | undefined;
  if (command === 'shutdown' && !peer.socket.closed) await new Promise((closed) => peer.socket.on('close', closed));
  return outcome ?? { ok: false, text: 'the server ended before it answered' };
}

async function connectToServer(path: string): Promise<{ socket: Socket; files: string[] }> {
  const socket = connect(path).on('error', () => {});
  onLines(socket, (line) => socket.emit('message', JSON.parse(line)));
  return {
    socket,
    files: ((await within(REPLY_TIMEOUT_SECONDS, nextMessage(socket), () => undefined)) ?? []) as string[],
  };
}

function nextMessage(socket: Socket): Promise<unknown> {
  return new Promise((done) => {
    if (socket.closed) done(undefined);
    socket.once('message', done).once('close', () => done(undefined));
  });
}

function realPath(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    return resolve(path);
  }
}
