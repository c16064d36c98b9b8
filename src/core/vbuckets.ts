/** A bucket has 64, 128 or 1,024 vbuckets. Keys that share one of 1,024 therefore share a node in any bucket. */
const MOST_VBUCKETS = 1024;

function crc32(bytes: Buffer): number {
  let crc = ~0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  }
  return ~crc >>> 0;
}

/** The share of the bucket that a key lives in, by the protocol's own hash. */
export const vbucketOf = (key: string): number => ((crc32(Buffer.from(key)) >>> 16) & 0x7fff) % MOST_VBUCKETS;

const PROBE_COUNT = 64;
let probes: string[] | undefined;

/** Keys that between them reach every node: one for each of 64 vbuckets, or evenly spaced among 1,024. */
export function probeKeys(): readonly string[] {
  if (probes) return probes;
  const keys = new Map<number, string>();
  for (let n = 0; keys.size < MOST_VBUCKETS; n++) keys.set(vbucketOf(`probe::${n}`), `probe::${n}`);
  // 17 has no factor in common with 64, so the multiples differ in a bucket of that size too.
  return (probes = Array.from(
    { length: PROBE_COUNT },
    (_, n) => keys.get((n * 17) % MOST_VBUCKETS) as string,
  ));
}
