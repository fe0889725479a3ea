import type { Request } from '../api/request.js';
import type { ByFile, Settings } from '../api/settings.js';
import { requirePackage } from '../packages/require.js';
import type { Reply } from '../response/reply.js';
import type { Awaitable } from '../timing/awaitable.js';
import { listingResponse } from './listing.js';
import type { Resolved, Unresolved } from './resolve.js';

const { types } = requirePackage<typeof import('mime-types')>('mime-types');

/** The response for what `resolveLocalFile` found: a file with its type and validators, or a directory's listing. */
export function localFileResponse(request: Request, resolved: Extract<Resolved, { kind: 'file' }>): Reply;
export function localFileResponse(request: Request, resolved: Exclude<Resolved, Unresolved>): Awaitable<Reply>;
export function localFileResponse(request: Request, resolved: Exclude<Resolved, Unresolved>): Awaitable<Reply> {
  if (resolved.kind === 'directory') return listingResponse(request, resolved.place);
  const { file } = resolved;
  const type = contentTypeOf(file.path, request.settings);
  return {
    status: 200,
    headers: { 'content-type': type, etag: file.etag, 'last-modified': file.lastModified },
    body: file,
    source: file,
  };
}

const TEXT_TYPE = /^text\/|^application\/(x-)?(javascript|ecmascript|xml|xhtml\+xml)$/;

/** The `content-type` of a file under these settings, with a charset if it is a text type. */
function contentTypeOf(path: string, settings: Settings): string {
  const dot = path.lastIndexOf('.');
  const extension = dot > path.lastIndexOf('/') ? path.slice(dot + 1).toLowerCase() : '';
  const type =
    lastMatchingValue(settings.contentType, path) ??
    settings.mimeTypes.get(extension) ??
    types[extension] ??
    settings.contentType.default;
  if (!TEXT_TYPE.test(type) || type.includes('charset=')) return type;
  const charset = lastMatchingValue(settings.charset, path) ?? settings.charset.default;
  return charset ? `${type}; charset=${charset}` : type;
}

function lastMatchingValue({ rules }: ByFile, path: string): string | undefined {
  return rules.findLast(({ matches }) => matches(path))?.value;
}
