import type { Transform } from 'node:stream';
import zlib from 'node:zlib';

export interface Tuning {
  /** From 0 to 9, as zlib counts. */
  level: number;
  chunkSize: number;
}

/** `size` is given for a complete body. Without it the body is a stream, and each chunk is flushed at once. */
type Encoder = (tuning: Tuning, size?: number) => Transform;

const { constants } = zlib;

/** Node has it from 22.15 on. */
const { createZstdCompress } = zlib as { createZstdCompress?(options: object): Transform };
const ZSTD = { flush: 1, level: 100 };

const zlibOptions = (tuning: Tuning, size?: number): zlib.ZlibOptions => ({
  ...tuning,
  flush: size === undefined ? constants.Z_SYNC_FLUSH : constants.Z_NO_FLUSH,
});

/** By content coding, the best first. */
export const ENCODERS: Readonly<Record<string, Encoder>> = {
  br: ({ level, chunkSize }, size) =>
    zlib.createBrotliCompress({
      chunkSize,
      flush: size === undefined ? constants.BROTLI_OPERATION_FLUSH : constants.BROTLI_OPERATION_PROCESS,
      // A stream holds its window for as long as it lasts, so that is kept small.
      params:
        size === undefined
          ? { [constants.BROTLI_PARAM_QUALITY]: Math.min(level, 4), [constants.BROTLI_PARAM_LGWIN]: 18 }
          : { [constants.BROTLI_PARAM_QUALITY]: level, [constants.BROTLI_PARAM_SIZE_HINT]: size },
    }),
  ...(createZstdCompress && {
    zstd: ({ level, chunkSize }, size) =>
      createZstdCompress({
        chunkSize,
        flush: size === undefined ? ZSTD.flush : 0,
        params: { [ZSTD.level]: Math.max(1, level) },
      }),
  }),
  gzip: (tuning, size) => zlib.createGzip(zlibOptions(tuning, size)),
  deflate: (tuning, size) => zlib.createDeflate(zlibOptions(tuning, size)),
};
