/** The package has no types of its own. These cover what the probe uses. */
declare module 'dns-packet' {
  interface Packet {
    type: 'query' | 'response';
    id: number;
    flags: number;
    questions: { type: string; name: string }[];
  }
  export const RECURSION_DESIRED: number;
  export function streamEncode(packet: Packet): Buffer;
  export function decode(bytes: Buffer): Packet;
}
