// The run's rows: unpacking them, and merging those of a window into as many bins as can be seen.
let edges; // row i covers the times from edges[i] to edges[i + 1]

async function unpack(text, Numbers) {
  const letters = atob(text);
  const packed = new Uint8Array(letters.length);
  for (let i = 0; i < packed.length; i++) packed[i] = letters.charCodeAt(i);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const size = Numbers.BYTES_PER_ELEMENT;
  const length = planes.length / size;
  const bytes = new Uint8Array(planes.length);
  for (let k = 0; k < size; k++) {
    for (let i = 0; i < length; i++) bytes[i * size + k] = planes[k * length + i];
  }
  return new Numbers(bytes.buffer);
}

// For each channel of a signal: the mean, low and high of every row.
async function channelsOf(signal) {
  const numbers = await unpack(data.run.packs[signal.pack], Float32Array);
  const rows = edges.length - 1;
  return signal.offset.map((offset, channel) => {
    const [mean, low, high] = count(3).map((k) => {
      const start = (3 * channel + k) * rows;
      const values = new Float64Array(numbers.subarray(start, start + rows));
      for (let i = 0; offset && i < rows; i++) values[i] += offset;
      return values;
    });
    let [least, greatest, hasBand] = [Infinity, -Infinity, false];
    for (let i = 0; i < rows; i++) {
      least = Math.min(least, low[i]);
      greatest = Math.max(greatest, high[i]);
      hasBand ||= low[i] < high[i];
    }
    // A channel that moves little about a large value needs more digits.
    const more = Math.log10(Math.abs(offset) / (greatest - least));
    const digits = Number.isFinite(more) ? clamp(Math.ceil(more) + 3, 5, 15) : 5;
    return { mean, low, high, hasBand, digits };
  });
}

function rowAt(time) {
  let [first, last] = [0, edges.length - 2];
  while (first < last) {
    const middle = Math.ceil((first + last) / 2);
    if (edges[middle] <= time) first = middle;
    else last = middle - 1;
  }
  return first;
}

// One channel between two times, in at most about `bins` bins.
function binned({ mean, low, high }, [start, stop], bins) {
  const found = [];
  const last = Math.min(rowAt(stop) + 1, mean.length - 1);
  let bin;
  for (let i = Math.max(rowAt(start) - 1, 0); i <= last; i++) {
    const key = Math.floor(((edges[i] - start) / (stop - start)) * bins);
    if (key !== bin?.key) {
      found.push((bin = { key, start: edges[i], mean: mean[i], low: low[i], high: high[i] }));
    }
    bin.stop = edges[i + 1];
    const share = (bin.stop - edges[i]) / (bin.stop - bin.start) || 0;
    bin.mean += share * (mean[i] - bin.mean);
    bin.low = Math.min(bin.low, low[i]);
    bin.high = Math.max(bin.high, high[i]);
  }
  return found;
}
