import {
  type Awaitable,
  acceptedEncodings,
  localFileResponse,
  lookUpFile,
  type Place,
  type Reply,
  type Request,
  type Resolved,
  resolveLocalFile,
} from 'ozoned';

const SUFFIXES: Readonly<Record<string, string>> = { br: '.br', gzip: '.gz' };

const SIDECAR_SUFFIX = /(?<=[^/])\.(br|gz)$/;

/** As `resolveLocalFile`, but `x.gz`, asked for by that name, is as hidden or forbidden as `x`. */
export function resolvePrecompressed(
  request: Request,
  place: Place,
  options: Parameters<typeof resolveLocalFile>[3],
): Awaitable<Resolved> {
  return SIDECAR_SUFFIX.test(place.path)
    ? resolveSidecar(request, place)
    : resolveLocalFile(request, place, undefined, options);
}

async function resolveSidecar(request: Request, place: Place): Promise<Resolved> {
  const sidecar = await resolveLocalFile(request, place);
  if (sidecar.kind !== 'file') return sidecar;
  const plain = { ...place, path: place.path.replace(SIDECAR_SUFFIX, '') };
  const original = await resolveLocalFile(request, plain, false);
  if (original.kind !== 'not-found') return original.kind === 'forbidden' ? original : sidecar;
  const exists = (await lookUpFile(request, plain)).kind === 'file';
  return exists || request.settings.hidden.some((covers) => covers(plain.path)) ? original : sidecar;
}

/** The response for a file, from the `.br` or `.gz` file beside it if there is one that the client accepts. */
export async function precompressedResponse(
  request: Request,
  place: Place,
  resolved: Extract<Resolved, { kind: 'file' }>,
): Promise<Reply> {
  const reply = localFileResponse(request, resolved);
  if (reply.headers['content-encoding']) return reply;
  reply.headers.vary = 'Accept-Encoding';
  // Clients that ask for ranges mean bytes of the file itself.
  if (request.headers.range) return reply;
  for (const encoding of acceptedEncodings(request, Object.keys(SUFFIXES))) {
    const packed = await resolveLocalFile(request, { ...place, path: resolved.file.path + SUFFIXES[encoding] }, false);
    if (packed.kind !== 'file') continue;
    request.explain?.(`sent as ${packed.file.path}`);
    return {
      ...reply,
      headers: { ...reply.headers, 'content-encoding': encoding, etag: packed.file.etag },
      body: packed.file,
    };
  }
  return reply;
}
