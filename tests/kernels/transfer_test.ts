// Numbers that cross the bus in fewer than 32 bits arrive as the host would have converted them.
import assert from "node:assert/strict";
import { narrow, widen } from "../../formats/floats.ts";
import { adoptRows, downloadCodes, uploadCodes } from "../../kernels/transfer.ts";
import { testOnBackends } from "../support/backends.ts";

const bitsOf = ({ buffer }) => new Uint32Array(buffer);

testOnBackends("every 16-bit float is widened exactly, and its neighbours are rounded as in JS", async (backend) => {
  for (const dtype of ["F16", "BF16"]) {
    // The odd length leaves half of the last word empty.
    const halves = new Uint16Array(2 ** 16 + 1).map((_, i) => i);
    const expected = widen(dtype, halves);
    if (backend.writeHalves) {
      using widened = await adoptRows(backend, [halves.length], () => Promise.resolve({ dtype, data: halves.slice() }));
      const { data } = await backend.download(widened);
      assert.equal(data.findIndex((value, i) => !Object.is(value, expected[i])), -1, dtype);
    }

    // The midpoint above each 16-bit float is a tie, and the f32 numbers beside it are not.
    const ties = expected.map((value, i) => (value + expected[i + 1]) / 2);
    const beside = (step) => new Float32Array(bitsOf(ties).map((bits) => bits + step).buffer);
    const extremes = Float32Array.of(65519.99, 65520, 1e30, -3.4e38, 1e-40, -1e-10, 2 ** -25);
    for (const values of [expected, ties, beside(1), beside(-1), extremes]) {
      using tensor = backend.upload({ data: values, shape: [values.length] });
      const actual = widen(dtype, (await backend.downloadHalves(tensor, dtype)).data);
      const onHost = widen(dtype, narrow(dtype, values));
      assert.equal(actual.length, values.length);
      assert.equal(actual.findIndex((value, i) => !Object.is(value, onHost[i])), -1, dtype);
    }
  }
}, { lowLimits: true, avoidRecompiles: true });

testOnBackends("int8 codes go up through a table and come back, also from a view of rows", async (backend) => {
  const codes = { data: new Int8Array(131 * 101).map((_, i) => 7 * i), shape: [131, 101] };
  using plain = await uploadCodes(backend, codes);
  assert.deepEqual((await backend.download(plain)).data, Float32Array.from(codes.data));
  const rows = await downloadCodes(backend, backend.rows(plain, 3, 130));
  assert.deepEqual(rows, { data: codes.data.slice(3 * 101, 130 * 101), shape: [127, 101] });

  using halved = await uploadCodes(backend, codes, new Float32Array(256).map((_, byte) => byte / 2));
  assert.deepEqual((await backend.download(halved)).data, Float32Array.from(codes.data, (code) => (code & 255) / 2));
}, { lowLimits: true, avoidRecompiles: true });
