import {
  acceptedEncodings,
  localFileResponse,
  type Place,
  type Reply,
  type Request,
  type Resolved,
  resolveLocalFile,
} from 'ozoned';

const SUFFIXES: Readonly<Record<string, string>> = { br: '.br', gzip: '.gz' };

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
