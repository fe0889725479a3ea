/** The Node that is packaged: the latest release of the current LTS line, as the npm package "node" would install it. */
export const NODE_PACKAGE = `node-linux-${process.arch}@26`;
