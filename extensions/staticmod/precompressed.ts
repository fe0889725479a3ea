import { pipeline, type Readable } from 'node:stream';
import { createBrotliDecompress, createGunzip } from 'node:zlib';
import {
  type Awaitable,
  acceptedEncodings,
  type LocalFile,
  localFileResponse,
  lookUpFile,
  type Place,
  type Reply,
  type Request,
  type Resolved,
  resolveLocalFile,
} from 'ozoned';

type Options = Parameters<typeof resolveLocalFile>[3];
type ResolvedFile = Extract<Resolved, { kind: 'file' }>;

/** A file that exists only in compressed form. */
interface OnlyPacked extends ResolvedFile {
  readonly encoding: string;
}

const SUFFIXES: Readonly<Record<string, string>> = { br: '.br', gzip: '.gz' };
const ENCODINGS = Object.keys(SUFFIXES);

const SIDECAR_SUFFIX = /(?<=[^/])\.(br|gz)$/;

/**
 * As `resolveLocalFile`, but `x.gz`, asked for by that name, is as hidden or forbidden as `x`. And if `x` does not exist,
 * `x.gz` stands for it.
 */
export async function resolvePrecompressed(request: Request, place: Place, options: Options): Promise<Resolved> {
  if (SIDECAR_SUFFIX.test(place.path)) return resolveSidecar(request, place, options);
  const plain = await resolveLocalFile(request, place, undefined, options);
  // With an extension that the URL lacks, the file would be two steps from its own path.
  const isAsAsked = !options?.extension || request.path.endsWith(options.extension);
  if (plain.kind !== 'not-found' || place.path.endsWith('/') || !isAsAsked) return plain;
  for (const encoding of new Set([...acceptedEncodings(request, ENCODINGS), ...ENCODINGS])) {
    const extension = SUFFIXES[encoding] as string;
    const packed = await resolveSidecar(request, { ...place, path: place.path + extension }, { ...options, extension });
    if (packed.kind === 'forbidden') return packed;
    if (packed.kind === 'file') return { ...packed, encoding } as OnlyPacked;
  }
  return plain;
}

async function resolveSidecar(request: Request, place: Place, options: Options): Promise<Resolved> {
  const sidecar = await resolveLocalFile(request, place, undefined, options);
  if (sidecar.kind !== 'file') return sidecar;
  const plain = { ...place, path: place.path.replace(SIDECAR_SUFFIX, '') };
  const original = await resolveLocalFile(request, plain, false);
  if (original.kind !== 'not-found') return original.kind === 'forbidden' ? original : sidecar;
  const exists = (await lookUpFile(request, plain)).kind === 'file';
  return exists || request.settings.hidden.some((covers) => covers(plain.path)) ? original : sidecar;
}

/** The response for a file, from the `.br` or `.gz` file beside it if that is up to date and the client accepts it. */
export async function precompressedResponse(
  request: Request,
  place: Place,
  resolved: ResolvedFile | OnlyPacked,
): Promise<Reply> {
  if ('encoding' in resolved) return onlyPackedResponse(request, resolved);
  const reply = localFileResponse(request, resolved);
  if (reply.headers['content-encoding']) return reply;
  reply.headers.vary = 'Accept-Encoding';
  for (const encoding of usableEncodings(request)) {
    const packed = await resolveLocalFile(request, { ...place, path: resolved.file.path + SUFFIXES[encoding] }, false);
    if (packed.kind !== 'file') continue;
    // These are whole seconds, which is all that some compressors copy of a file's time.
    if (Date.parse(packed.file.lastModified) < Date.parse(resolved.file.lastModified)) {
      request.explain?.(`${packed.file.path} is older than the file, and is not used`);
      continue;
    }
    request.explain?.(`sent as ${packed.file.path}`);
    return {
      ...reply,
      headers: { ...reply.headers, 'content-encoding': encoding, etag: packed.file.etag },
      body: packed.file,
    };
  }
  return reply;
}

/** Clients that ask for ranges mean bytes of the file itself. */
const usableEncodings = (request: Request): readonly string[] =>
  request.headers.range ? [] : acceptedEncodings(request, ENCODINGS);

async function onlyPackedResponse(request: Request, { file, encoding }: OnlyPacked): Promise<Reply> {
  const plain = { ...file, path: file.path.replace(SIDECAR_SUFFIX, ''), bytes: await startOf(file, encoding) };
  const headers = { ...localFileResponse(request, { kind: 'file', file: plain }).headers, vary: 'Accept-Encoding' };
  if (usableEncodings(request).includes(encoding)) {
    return { status: 200, headers: { ...headers, 'content-encoding': encoding }, body: file, source: file };
  }
  request.explain?.('sent decompressed');
  const etag = file.etag.replace(/"$/, '-identity"');
  return { status: 200, headers: { ...headers, etag }, body: unpack(file, encoding), source: file };
}

/** A failure of the file destroys the stream that is returned, and so reaches its reader. */
const unpack = (file: LocalFile, encoding: string): Readable =>
  pipeline(file.stream(), encoding === 'br' ? createBrotliDecompress() : createGunzip(), () => {});

/** Enough of a text for a declaration of its charset. */
const START_BYTES = 1024;

const starts = new WeakMap<LocalFile, Buffer>();

/** The start of the content, from which its charset is told. */
function startOf(file: LocalFile, encoding: string): Awaitable<Buffer> {
  return starts.get(file) ?? readStart(file, encoding);
}

async function readStart(file: LocalFile, encoding: string): Promise<Buffer> {
  const [chunk] = await unpack(file, encoding).take(1).toArray();
  const text = (chunk as Buffer | undefined)?.toString('latin1', 0, START_BYTES) ?? '';
  // The last character may be cut short.
  const start = Buffer.from(text.replace(/[\x80-\xff]+$/, ''), 'latin1');
  starts.set(file, start);
  return start;
}
