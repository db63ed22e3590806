// Unpacks the tables of store.py, a chunk at a time.

class Store {
  static CACHED_CHUNKS = 64;

  constructor(packed) {
    Object.assign(this, packed, { cache: new Map() });
  }

  /** The columns of an instrument's rows from `from` up to `to`, and their `length`. */
  async read(instrument, from = 0, to = Infinity) {
    const pieces = [];
    let passed = 0;
    for (const [start, count] of this.ranges[instrument] ?? []) {
      const end = start + Math.min(to - passed, count);
      for (let row = start + Math.max(from - passed, 0); row < end; ) {
        const offset = row % this.chunkRows;
        const size = Math.min(end - row, this.chunkRows - offset);
        pieces.push({ chunk: this.chunk((row - offset) / this.chunkRows), offset, size });
        row += size;
      }
      passed += count;
    }
    const table = { length: pieces.reduce((sum, piece) => sum + piece.size, 0) };
    for (const name of this.columns) table[name] = new Float64Array(table.length);
    let at = 0;
    for (const { chunk, offset, size } of pieces) {
      const columns = await chunk;
      this.columns.forEach((name, k) => table[name].set(columns[k].subarray(offset, offset + size), at));
      at += size;
    }
    return table;
  }

  /** An instrument's rows as objects, for a small table. */
  async rows(instrument) {
    const table = await this.read(instrument);
    const row = (_, at) => Object.fromEntries(this.columns.map((name) => [name, table[name][at]]));
    return Array.from({ length: table.length }, row);
  }

  chunk(number) {
    if (!this.cache.has(number)) {
      if (this.cache.size >= Store.CACHED_CHUNKS) this.cache.delete(this.cache.keys().next().value);
      this.cache.set(number, this.unpack(this.chunks[number]));
    }
    return this.cache.get(number);
  }

  async unpack(base64) {
    const text = atob(base64);
    const deflated = new Uint8Array(text.length);
    for (let k = 0; k < text.length; k++) deflated[k] = text.charCodeAt(k);
    const stream = new Blob([deflated]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const view = new DataView(bytes.buffer);
    const rows = view.getUint32(0, true);
    let at = 4;
    const take = (size) => bytes.subarray(at, (at += size));
    return this.columns.map(() => {
      const [divisor, step, first] = [0, 8, 16].map((offset) => view.getFloat64(at + offset, true));
      const [planes, hasGaps] = take(26).subarray(24);
      if (!divisor) return plainFloats(take(8 * rows));
      const gaps = hasGaps ? take(rows) : new Uint8Array(rows);
      const count = rows - gaps.reduce((sum, gap) => sum + gap, 0);
      return decimals(take(planes * count), count, gaps, first, step, divisor);
    });
  }
}

function plainFloats(planes) {
  const count = planes.length / 8;
  return new Float64Array(planes.map((_, k) => planes[(k % 8) * count + (k >> 3)]).buffer);
}

function decimals(planes, count, gaps, value, step, divisor) {
  const values = new Float64Array(gaps.length).fill(NaN);
  for (let row = 0, k = 0; row < gaps.length; row++) {
    if (gaps[row]) continue;
    let unsigned = 0;
    for (let at = planes.length - count + k++; at >= 0 && at < planes.length; at -= count) {
      unsigned = unsigned * 256 + planes[at];
    }
    value += step * (unsigned % 2 ? -(unsigned + 1) / 2 : unsigned / 2);
    values[row] = value / divisor;
  }
  return values;
}
