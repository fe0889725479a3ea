// FastCGI records as a server writes them, made without the code under test.
export const [END, PARAMS, STDIN, STDOUT, STDERR] = [3, 4, 5, 6, 7];
export const record = (type, content, padding = 3) => {
  const bytes = Buffer.from(content);
  const header = [1, type, 0, 1, bytes.length >> 8, bytes.length, padding, 0];
  return Buffer.concat([Buffer.from(header), bytes, Buffer.alloc(padding)]);
};
export const end = (status = 0) => record(END, [0, 0, 0, 0, status, 0, 0, 0]);
