import type { Socket } from 'node:net';

/** Reads the start of a connection. Returns `undefined` while it needs more bytes, and throws if they are invalid. */
export type PreambleParser<T> = (bytes: Buffer) => { readonly value: T; readonly consumed: number } | undefined;

/**
 * Calls `done` with what `parse` makes of a socket's first bytes. The socket is then paused, and still holds all that was
 * not consumed. It is destroyed if the bytes are invalid, or if the client ends before they are complete.
 */
export function readPreamble<T>(
  socket: Socket,
  parse: PreambleParser<T>,
  done: (value: T) => void,
  onInvalid?: (error: unknown) => void,
): void {
  let bytes: Buffer | undefined;
  const onEnd = (): unknown => socket.destroy();
  const onData = (chunk: Buffer): void => {
    bytes = bytes ? Buffer.concat([bytes, chunk]) : chunk;
    let parsed: ReturnType<typeof parse>;
    try {
      parsed = parse(bytes);
    } catch (error) {
      onInvalid?.(error);
      socket.destroy();
    }
    if (!parsed) return;
    socket.off('data', onData).off('end', onEnd).pause();
    if (parsed.consumed < bytes.length) socket.unshift(bytes.subarray(parsed.consumed));
    done(parsed.value);
  };
  socket.on('data', onData).on('end', onEnd).resume();
}
