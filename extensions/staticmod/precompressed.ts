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

const TWIN = /(?<=[^/])\.(br|gz)$/;

/** As `resolveLocalFile`, but `x.gz`, asked for by that name, is as hidden or forbidden as `x`. */
export function resolveWithTwin(request: Request, place: Place): Awaitable<Resolved> {
  return TWIN.test(place.path) ? resolveTwin(request, place) : resolveLocalFile(request, place);
}

async function resolveTwin(request: Request, place: Place): Promise<Resolved> {
  const twin = await resolveLocalFile(request, place);
  if (twin.kind !== 'file') return twin;
  const plain = { ...place, path: place.path.replace(TWIN, '') };
  const original = await resolveLocalFile(request, plain, false);
  if (original.kind !== 'not-found') return original.kind === 'forbidden' ? original : twin;
  const exists = (await lookUpFile(request, plain)).kind === 'file';
  return exists || request.settings.hidden.some((covers) => covers(plain.path)) ? original : twin;
}

/** The response for a file, from the `.br` or `.gz` file beside it if there is one that the client accepts. */
export async function precompressedResponse(
  request: Request,
  place: Place,
  resolved: Extract<Resolved, { kind: 'file' }>,
): Promise<Reply> {
  const reply = localFileResponse(request, resolved);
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
