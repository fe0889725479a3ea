import type { Headers, Reply } from '../api/reply.js';
import type { Request } from '../api/request.js';
import type { Awaitable } from '../base/timing/awaitable.js';
import { contentTypeOf, isSvgz } from './content-type.js';
import { listingResponse } from './listing.js';
import type { Resolved, Unresolved } from './resolve.js';

/** The response for what `resolveLocalFile` found: a file with its type and validators, or a directory's listing. */
export function localFileResponse(request: Request, resolved: Extract<Resolved, { kind: 'file' }>): Reply;
export function localFileResponse(request: Request, resolved: Exclude<Resolved, Unresolved>): Awaitable<Reply>;
export function localFileResponse(request: Request, resolved: Exclude<Resolved, Unresolved>): Awaitable<Reply> {
  if (resolved.kind === 'directory') return listingResponse(request, resolved.place);
  const { file } = resolved;
  const type = contentTypeOf(file, request.settings);
  const headers: Headers = { 'content-type': type, etag: file.etag };
  // Nix and reproducible builds give this date to every version, so a client would never see a change.
  if (!file.lastModified.includes(' 1970 ')) headers['last-modified'] = file.lastModified;
  // There is no other version, so every client gets this one, and ranges count its compressed bytes.
  if (isSvgz(file, type)) headers['content-encoding'] = 'gzip';
  return { status: 200, headers, body: file, source: file };
}
