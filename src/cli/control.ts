import { sendControl } from '../supervisor/control-socket.js';

/** Gives an order to a running server and reports what came of it. */
export async function control(file: string, order: string): Promise<void> {
  const { ok, text } = await sendControl(file, order);
  (ok ? console.log : console.error)(text);
  process.exitCode = ok ? 0 : 1;
}
