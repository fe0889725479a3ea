import { STATUS_CODES, validateHeaderName } from 'node:http';
import { isIP } from 'node:net';
import type { Answer } from '../api/answer.js';
import type { Extension } from '../api/extension.js';
import type { Request } from '../api/request.js';
import type { Origin, Tracer } from '../chain/origin.js';
import { findAccount } from '../config/account.js';
import { locate } from '../diagnostics/position.js';
import { ConfigError, messageOf } from '../diagnostics/problem.js';
import { builtInNames } from '../loader/built-ins.js';
import { inject } from '../pipeline/inject.js';
import { isHttpError } from '../response/http-error.js';
import { loadOffline } from './load-offline.js';

interface ExplainFlags {
  readonly config: string;
  readonly request: string;
  readonly header?: readonly string[];
  readonly from: string;
}

export async function explain(url: string, flags: ExplainFlags): Promise<void> {
  if (!/^(\/|https?:\/\/)/i.test(url)) {
    throw new ConfigError({ message: `"${url}" is no URL`, hint: 'Write /a/path or http://host:port/a/path.' });
  }
  if (!isIP(flags.from)) throw new ConfigError({ message: `--from needs an IP address, not "${flags.from}"` });
  const headers = Object.fromEntries((flags.header ?? []).map(parseHeader));
  const { configuration, application } = await loadOffline(flags.config);
  const tracer = new TracePrinter();
  const injection = { url: url.replaceAll(' ', '%20'), method: flags.request, headers, remoteAddress: flags.from };
  const port = configuration.settings.ports[0]?.number ?? 80;

  console.log(`${flags.request.toUpperCase()} ${url}`);
  const response = await inject(application, injection, { port, tracer }).catch(() => undefined);
  if (!tracer.matchedHost && response?.status === 404) console.log("  no host's filter admits this name and port");
  const doubt = response?.status === 500 ? doubtAbout(tracer.crash, application.extensions) : undefined;
  if (!response) console.log('=> the connection is closed');
  else if (doubt) console.log(`=> unknown: ${doubt}`);
  else if (tracer.deferredTag && response.status === 200)
    console.log(`=> whatever ${tracer.deferredTag} answers; it was not run`);
  else {
    console.log(`=> ${response.status} ${STATUS_CODES[response.status] ?? ''}`);
    for (const [name, value] of Object.entries(response.headers)) console.log(`   ${name}: ${value}`);
  }
  const account = await findAccount(configuration);
  if (account && account.uid !== process.geteuid?.()) {
    console.log(
      'note: files were read with your rights, not those of <user>; "ozoned doctor" checks what the server can read',
    );
  }
}

/** An exception, and the tag whose deferred response had been left out by then. */
interface Crash {
  readonly origin: Origin;
  readonly deferredTag: string | undefined;
}

/** Why an exception may be due to the work that `explain` leaves out, and need not happen in a server. */
function doubtAbout(crash: Crash | undefined, extensions: readonly Extension[]): string | undefined {
  if (!crash) return undefined;
  const { origin, deferredTag } = crash;
  // An extension may also use what another one opens, unless that is a built-in.
  const unstarted = extensions
    .filter(({ hooks }) => hooks?.onPreStart || hooks?.onPostStart)
    .map(({ name }) => name)
    .filter((name) => name === origin.extension || !builtInNames().includes(name));
  if (unstarted.length > 0) {
    return `${origin.tag} failed, perhaps only because explain does not run the start hooks of ${unstarted.join(', ')}`;
  }
  return (
    deferredTag && `${origin.tag} failed, perhaps only because explain does not make the response of ${deferredTag}`
  );
}

function parseHeader(line: string): [string, string] {
  const [, name = '', value = ''] = /^([^:]+):\s*(.*)$/.exec(line) ?? [];
  try {
    validateHeaderName(name);
  } catch {
    throw new ConfigError({ message: `"${line}" is no header`, hint: 'Write -H "Name: value".' });
  }
  return [name, value];
}

/** Prints each part of the chain as the request meets it. */
class TracePrinter implements Tracer {
  matchedHost = false;
  /** The tag whose deferred response `explain` did not run. */
  deferredTag: string | undefined;
  /** The first exception that names no status. */
  crash: Crash | undefined;
  #depth = 1;
  #reasons: string[] = [];

  explain(why: string): void {
    this.#reasons.push(why);
  }

  enter(origin: Origin, label: string): void {
    this.matchedHost = true;
    this.#print(label, origin);
    this.#depth += 1;
  }

  leave(): void {
    this.#depth -= 1;
  }

  answered(origin: Origin, answer: Answer): void {
    if ('response' in answer && typeof answer.response === 'function') this.deferredTag ??= origin.tag;
    const status =
      'response' in answer && typeof answer.response !== 'function' ? (answer.response.status ?? 200) : undefined;
    const shown = 'status' in answer ? answer.status : status;
    if ('reason' in answer && answer.reason) this.explain(answer.reason);
    this.#print(`${origin.tag} ${answer.kind}${shown ? ` ${shown}` : ''}`, origin);
  }

  skipped(origin: Origin): void {
    this.#print(`${origin.tag} skipped: already answered`, origin);
  }

  failed(origin: Origin, error: unknown): void {
    if (!isHttpError(error)) this.crash ??= { origin, deferredTag: this.deferredTag };
    this.explain(messageOf(error));
    this.#print(`${origin.tag} failed`, origin);
  }

  retried(request: Request): void {
    this.deferredTag = undefined;
    console.log(`again as ${request.url}`);
  }

  #print(what: string, { position }: Origin): void {
    const indent = '  '.repeat(this.#depth);
    const place = position ? `${position.source.file}:${locate(position).line}` : '';
    const reasons = this.#reasons.splice(0).flatMap((reason) => reason.split('\n'));
    const lines = [`${(indent + what).padEnd(40)} ${place}`.trimEnd(), ...reasons.map((why) => `${indent}    ${why}`)];
    // Text from users' files and file names must not send escape sequences to the administrator's terminal.
    for (const line of lines) console.log(line.replace(/\p{Cc}/gu, '?'));
  }
}
