import { createHash } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import {
  type Answer,
  found,
  type LocalFile,
  type Presentation,
  type Presenter,
  type Reply,
  type Request,
} from 'ozoned';
import { isolatePersonal } from 'ozoned/toolkit';
import { parseDirectives } from './directives.js';

/** A page is presented in memory, for each request. */
const MAX_FILE_BYTES = 4 * 1024 * 1024;

/** A presenter with its arguments. `name` is for messages. */
export interface Call {
  readonly name: string;
  readonly presenter: Presenter;
  readonly args: string[];
}

export interface Presenters {
  readonly named: ReadonlyMap<string, Presenter>;
  /** Those of the file's suffix, which run first. */
  readonly own: readonly Call[];
}

/** Makes the page of a file, or refuses it. */
export async function presentFile(
  request: Request,
  response: Reply,
  file: LocalFile,
  { named, own }: Presenters,
): Promise<Answer> {
  if (file.size > MAX_FILE_BYTES) throw new Error('it is larger than 4 MiB');
  const { directives, body } = parseDirectives(file.bytes ?? (await buffer(file.stream())));
  const calls = [...own];
  for (const { name, args } of directives) {
    const presenter = named.get(name);
    if (!presenter) throw new Error(`there is no presenter "${name}"; there are ${[...named.keys()].join(', ')}`);
    calls.push({ name, presenter, args });
  }
  request.explain?.(`presents with ${calls.map(({ name }) => name).join(', ')}`);

  // An earlier step may have compressed the body; this one starts again from the file.
  const stale = { 'content-encoding': undefined, 'content-length': undefined, 'last-modified': undefined };
  const page: Presentation = { file, body, headers: { ...response.headers, ...stale } };
  const restorePersonal = isolatePersonal(request);
  try {
    for (const { name, presenter, args } of calls) {
      const refusal = await presenter(page, [...args], request);
      if (refusal && refusal.kind === 'stop-all') return refusal;
      // An answer such as `next` would send the file's source.
      if (refusal !== undefined) throw new TypeError(`the presenter ${name} must return nothing, or stopAll(...)`);
      if (!Buffer.isBuffer(page.body)) throw new TypeError(`the presenter ${name} must leave a Buffer as the body`);
    }
    return found(finish(page, response.status, request.personal));
  } finally {
    restorePersonal();
  }
}

function finish({ headers, body, lifetime }: Presentation, status: number, personal: boolean): Reply {
  if (headers.etag) headers.etag = `"${createHash('sha256').update(body).digest('base64url').slice(0, 16)}"`;
  // Shared caches must not store a page that depends on the client's identity or address.
  if (personal) {
    const directives = String(headers['cache-control'] ?? '').split(/\s*,\s*/);
    const kept = directives.filter((item) => !/^(|public|private|s-maxage=.*)$/i.test(item));
    headers['cache-control'] = ['private', ...kept].join(', ');
  }
  return { status, headers, body, lifetime };
}
