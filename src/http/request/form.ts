import { randomUUID } from 'node:crypto';
import { createWriteStream } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { BusboyFileStream } from '@fastify/busboy';
import { HttpError, isHttpError } from '../../api/http-error.js';
import type { Form, Request, Upload } from '../../api/request.js';

/** Fields are held in memory, whatever `<maxrequestbodysize>` allows for files. */
const MAX_FIELD_BYTES = 8 * 1024 * 1024;
const MAX_FIELDS = 10_000;
const MAX_FILES = 100;

const tooLarge = (what: string): HttpError => new HttpError(413, `the form has ${what}`);

export async function readForm(request: Request): Promise<Form> {
  if (!request.hasBody) return { fields: new URLSearchParams(), files: [] };
  const coding = request.headers['content-encoding'];
  if (coding && coding.toLowerCase() !== 'identity') {
    throw new HttpError(415, 'expected a form that is not compressed', { headers: { 'accept-encoding': 'identity' } });
  }
  const type = request.contentType?.value;
  if (type === 'application/x-www-form-urlencoded') return { fields: await readFields(request), files: [] };
  if (type === 'multipart/form-data') return readMultipart(request);
  throw new HttpError(415, 'expected a URL-encoded or multipart form');
}

async function readFields(request: Request): Promise<URLSearchParams> {
  if ((request.contentLength ?? 0) > MAX_FIELD_BYTES) throw tooLarge('more than 8 MiB of fields');
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request.body() as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > MAX_FIELD_BYTES) throw tooLarge('more than 8 MiB of fields');
    chunks.push(chunk);
  }
  const text = Buffer.concat(chunks).toString();
  if (text.split('&', MAX_FIELDS + 1).length > MAX_FIELDS) throw tooLarge('too many fields');
  return new URLSearchParams(`?${text}`);
}

async function readMultipart(request: Request): Promise<Form> {
  const { Busboy } = await import('@fastify/busboy');
  const body = request.body();
  const fields = new URLSearchParams();
  const files: Promise<Upload>[] = [];
  const streams: Readable[] = [];
  let fieldBytes = 0;

  const parsed = new Promise<void>((resolve, reject) => {
    const parser = new Busboy({
      headers: { 'content-type': request.headers['content-type'] ?? '' },
      preservePath: true,
      // A browser sends a file field that was left empty as a file without a name.
      isPartAFile: (_field, _type, name) => Boolean(name),
      limits: {
        fieldSize: MAX_FIELD_BYTES,
        parts: MAX_FIELDS,
        files: MAX_FILES,
        fileSize: request.settings.maxUploadFileSize,
      },
    });
    parser.on('field', (name = '', value, _nameTruncated, truncated) => {
      fieldBytes += Buffer.byteLength(name) + Buffer.byteLength(value);
      if (truncated || fieldBytes > MAX_FIELD_BYTES) reject(tooLarge('more than 8 MiB of fields'));
      else fields.append(name, value);
    });
    parser.on('file', (field = '', stream, rawName, _encoding, type) => {
      stream.on('limit', () => reject(tooLarge('a file that is too large')));
      // A failure to write ends up here too, and must not be taken for the client's.
      streams.push(stream.on('error', (error) => reject(classifyFailure(error))));
      const upload = store(stream, request).then((stored) => ({
        field,
        type,
        rawName,
        baseName: baseName(rawName),
        ...stored,
      }));
      upload.catch(reject);
      files.push(upload);
    });
    parser.on('partsLimit', () => reject(tooLarge('too many fields')));
    parser.on('filesLimit', () => reject(tooLarge('too many files')));
    parser.on('error', reject).on('finish', resolve);
    body.on('error', reject).pipe(parser);
  });

  try {
    await parsed;
    return { fields, files: await Promise.all(files) };
  } catch (error) {
    for (const stream of [body, ...streams]) stream.destroy();
    throw isHttpError(error) ? error : new HttpError(400, 'the multipart form is malformed');
  }
}

async function store(stream: BusboyFileStream, request: Request): Promise<{ path: string; size: number }> {
  const { uploadDir } = request.settings;
  if (uploadDir === undefined) throw new HttpError(403, 'this site takes no uploads');
  const path = join(uploadDir, `upload-${randomUUID()}`);
  const file = createWriteStream(path, { flags: 'wx', mode: 0o600 });
  const closed = new Promise<void>((done) => file.on('close', done));
  request.defer(async () => {
    // Removing it earlier could overtake its creation.
    file.destroy();
    await closed;
    await rm(path, { force: true });
  });
  await pipeline(stream, file).catch((cause: unknown) => {
    throw classifyFailure(cause);
  });
  return { path, size: file.bytesWritten };
}

/** Tells the disk's failures from the client's. */
function classifyFailure(cause: unknown): HttpError {
  return cause instanceof Error && 'syscall' in cause
    ? new HttpError(500, undefined, { cause })
    : new HttpError(400, 'the upload is incomplete');
}

function baseName(rawName: string): string {
  const name = (rawName.split(/[/\\]/).at(-1) ?? '').replace(/\p{Cc}/gu, '');
  return /^\.{0,2}$/.test(name) ? 'none' : name;
}
