import { HttpError } from '../../api/http-error.js';
import type { Request } from '../../api/request.js';
import type { Exchange } from '../exchange/exchange.js';
import { bufferBody } from './body.js';

export async function readText(exchange: Exchange, request: Request): Promise<string> {
  if (!request.hasBody) return '';
  const coding = request.headers['content-encoding'];
  if (coding && coding.toLowerCase() !== 'identity') {
    throw new HttpError(415, 'expected a body that is not compressed', { headers: { 'accept-encoding': 'identity' } });
  }
  const decoder = decoderFor(request.contentType?.parameters.charset || 'utf-8');
  const bytes = await bufferBody(exchange, request);
  try {
    // Without `stream`, some versions of Node decode Windows-1252 as Latin-1.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch {
    throw new HttpError(400, `the body is not valid ${decoder.encoding}`);
  }
}

export async function readJson(exchange: Exchange, request: Request): Promise<unknown> {
  const text = await readText(exchange, request);
  try {
    return JSON.parse(text);
  } catch {
    // The parser's message quotes the body, and a reason is sent in a header.
    throw new HttpError(400, 'the body is not valid JSON');
  }
}

function decoderFor(charset: string): InstanceType<typeof TextDecoder> {
  try {
    return new TextDecoder(charset, { fatal: true });
  } catch {
    throw new HttpError(415, "the body's charset is not supported");
  }
}
