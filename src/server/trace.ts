/** Sends one request down the chain without making deferred responses, for `ozoned explain` and `<expect>`. */
import { STATUS_CODES } from 'node:http';
import type { Answer } from '../api/answer.js';
import type { Extension } from '../api/extension.js';
import { isHttpError } from '../api/http-error.js';
import type { Request } from '../api/request.js';
import { locate, type Position } from '../base/diagnostics/position.js';
import { messageOf } from '../base/diagnostics/problem.js';
import type { Origin, Tracer } from '../chain/origin.js';
import { builtInNames } from '../config/loader/built-ins.js';
import { type Injected, type Injection, inject } from '../http/inject.js';
import type { Application } from './application.js';

/** How a traced request ended. */
export interface Outcome {
  /** It is absent if the connection was closed. */
  readonly response: Injected | undefined;
  /** Whether no host's filter admitted the request, and no hook answered it. */
  readonly missedHosts: boolean;
  /** The tag that made the response or refused the request. */
  readonly responder: string | undefined;
  /** The tag whose response was not made. If there is one, the status is a placeholder. */
  readonly deferredTag: string | undefined;
  /** The tag that would have asked another service whether the request may go on. */
  readonly unaskedTag: string | undefined;
  /** Why a 500 need not happen in a server. */
  readonly doubt: string | undefined;
}

/** Gives `print` each line of the trace, from the request to the result. */
export async function trace(
  application: Application,
  injection: Injection & { readonly method: string },
  print: (line: string) => void,
): Promise<Outcome> {
  const tracer = new TracePrinter(print);
  const [first] = application.context.server.ports;
  const options = { port: first?.number ?? 80, ssl: first?.ssl ?? false, tracer };
  const url = injection.url.replaceAll(' ', '%20');

  print(`${injection.method.toUpperCase()} ${injection.url}`);
  const response = await inject(application, { ...injection, url }, options).catch(() => undefined);
  const status = response?.status;
  const missedHosts = !tracer.matchedHost && status === 404;
  const doubt = status === 500 ? doubtAbout(tracer.crash, application.extensions) : undefined;
  const deferredTag = status === 200 ? tracer.deferredTag : undefined;
  if (missedHosts) print("  no host's filter admits this name and port");
  if (!response) print('=> the connection is closed');
  else if (doubt) print(`=> unknown: ${doubt}`);
  else if (deferredTag) print(`=> whatever ${deferredTag} answers; it was not run`);
  else print(`=> ${response.status} ${STATUS_CODES[response.status] ?? ''}`);
  return { response, missedHosts, responder: tracer.responder, deferredTag, unaskedTag: tracer.unaskedTag, doubt };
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

/** Prints each part of the chain as the request meets it. */
class TracePrinter implements Tracer {
  matchedHost = false;
  /** The tag whose deferred response was not made. */
  deferredTag: string | undefined;
  responder: string | undefined;
  unaskedTag: string | undefined;
  /** The first exception that names no status. */
  crash: Crash | undefined;
  readonly #write: (line: string) => void;
  /** A tag such as `<userdirs>` runs steps of its own making. They have its position, and answer in its name. */
  readonly #writtenTags = new Map<Position, string>();
  #hasResponse = false;
  #assumed = false;
  #depth = 1;
  #reasons: string[] = [];

  constructor(write: (line: string) => void) {
    this.#write = write;
  }

  explain(why: string, { assumed = false } = {}): void {
    this.#assumed ||= assumed;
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
    this.#noteResponder(origin, answer);
    if (this.#assumed) [this.unaskedTag, this.#assumed] = [origin.tag, false];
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
    this.#dropResponse(origin.tag);
    this.explain(messageOf(error));
    this.#print(`${origin.tag} failed`, origin);
  }

  retried(request: Request): void {
    this.#write(`again as ${request.url}`);
  }

  #noteResponder({ tag: own, position }: Origin, answer: Answer): void {
    const tag = (position && this.#writtenTags.get(position)) ?? own;
    switch (answer.kind) {
      case 'found':
      case 'found-stop':
        // A filter only changes a response, and so does the last hook, even when the response is an error page.
        if (!this.#hasResponse && own !== 'onPreResponse') this.responder = tag;
        this.#hasResponse = true;
        if (typeof answer.response === 'function') this.deferredTag ??= tag;
        break;
      case 'next':
        // A later step has recorded its own status in place of that of a refusal.
        if (!this.#hasResponse && answer.status !== undefined) this.responder = undefined;
        break;
      case 'sub-result':
        if (position) this.#writtenTags.set(position, tag);
        break;
      case 'continue-with':
      case 'retry-with':
        this.#dropResponse(undefined);
        break;
      default:
        this.#dropResponse(tag);
    }
  }

  #dropResponse(responder: string | undefined): void {
    this.#hasResponse = false;
    this.deferredTag = undefined;
    this.responder = responder;
  }

  #print(what: string, { position }: Origin): void {
    const indent = '  '.repeat(this.#depth);
    const place = position ? `${position.source.file}:${locate(position).line}` : '';
    const reasons = this.#reasons.splice(0).flatMap((reason) => reason.split('\n'));
    const lines = [`${(indent + what).padEnd(40)} ${place}`.trimEnd(), ...reasons.map((why) => `${indent}    ${why}`)];
    // Text from users' files and file names must not send escape sequences to the administrator's terminal.
    for (const line of lines) this.#write(line.replace(/\p{Cc}/gu, '?'));
  }
}
