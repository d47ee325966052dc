import assert from "node:assert/strict";
import { roomInCgroups } from "../../workflow/cgroups.ts";
import { resourceLimitsOf } from "../../workflow/machine.ts";
import { resolveOptions } from "../../tasks/options/resolve.ts";
import { bytesOf } from "../../workflow/sizes.ts";
import { resourceFlags } from "../../workflow/slurm/resources.ts";
import { projectFile } from "../support/cli.ts";

const [MIB, GIB] = [2 ** 20, 2 ** 30];
const NO_LIMIT = "9223372036854771712\n";
const V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n";
const roomIn = (files) => roomInCgroups((path) => files[path]);

function system({ files = {}, variables = {}, ...changes } = {}) {
  const memory = { total: 64 * GIB, free: GIB, available: 39 * GIB, limit: 0 };
  const [read, variable] = [(path) => files[path], (name) => variables[name]];
  return { os: "linux", cores: 64, resident: GIB, memory, read, variable, ...changes };
}

Deno.test("sizes are Slurm's, with a decimal point or GiB besides", async () => {
  const sizes = { "2G": 2048, "64GB": 65536, "500m": 500, "300": 300, "1.5GiB": 1536, ".5t": 2 ** 19, "2048K": 2 };
  for (const [memory, mebibytes] of Object.entries(sizes)) {
    assert.equal(bytesOf((await resolveOptions({ memory })).memory), mebibytes * MIB);
  }
  assert.deepEqual([300, 0, "0G", null, undefined].map(bytesOf), [300 * MIB, ...Array(4).fill(undefined)]);
  for (const deviceMemory of ["", "lots", "-1", -1, "2 G", "2Gx", "1e3", "2B", true, Infinity]) {
    await assert.rejects(resolveOptions({ deviceMemory }), /^InputError: --device-memory must be a size like 500M/);
  }
  await assert.rejects(resolveOptions({ threads: 0 }), /--threads must be at least 1, not 0/);
  assert.deepEqual(
    ["64GB", 500, "1.5GiB", "0.0"].flatMap((memory) => resourceFlags({ memory })),
    ["--mem=64GB", "--mem=500", "--mem=1536M", "--mem=0M"],
  );
});

Deno.test("the fullest cgroup on the way up decides, and cached files count as room", () => {
  const files = {
    "/proc/self/cgroup": "0::/job/step:1/task\n",
    "/proc/self/mountinfo": `22 1 0:5 / /proc rw - proc proc rw\n${V2}`,
    "/sys/fs/cgroup/job/step:1/task/memory.max": "max\n",
    "/sys/fs/cgroup/job/step:1/memory.max": "900\n",
    "/sys/fs/cgroup/job/memory.max": "1000\n",
    "/sys/fs/cgroup/job/memory.high": "max\n",
    "/sys/fs/cgroup/job/memory.current": "950\n",
    "/sys/fs/cgroup/job/memory.stat": "anon 200\nfile 750\nshmem 100\ninactive_file 600\nactive_file 50\n",
  };
  assert.equal(roomIn(files), 700);
  assert.equal(roomIn({ ...files, "/sys/fs/cgroup/job/step:1/task/memory.high": "400\n" }), 400);
  assert.equal(roomIn({ ...files, "/sys/fs/cgroup/job/memory.high": "100\n" }), 0);
  assert.equal(roomIn({ ...files, "/proc/self/cgroup": "0::/\n", "/sys/fs/cgroup/memory.max": "50\n" }), 50);
  for (const groups of ["0::/other\n", "0::/../job\n", "", undefined]) {
    assert.equal(roomIn({ ...files, "/proc/self/cgroup": groups }), Infinity);
  }
});

Deno.test("version 1 is read beside version 2, also where a container mounts only its own group", () => {
  const files = {
    "/proc/self/cgroup": "5:cpu:/elsewhere\n4:blkio,memory:/docker/abc/inner\n0::/\n",
    "/proc/self/mountinfo": `${V2}37 36 0:33 / /cpu rw - cgroup cgroup rw,cpu\n` +
      "40 36 0:36 /docker/abc /my\\040groups rw master:9 - cgroup cgroup rw,blkio,memory\n",
    "/my groups/inner/memory.limit_in_bytes": NO_LIMIT,
    "/my groups/memory.limit_in_bytes": "1000\n",
    "/my groups/memory.usage_in_bytes": "500\n",
    "/my groups/memory.stat": "active_file 1\ntotal_inactive_file 300\ntotal_active_file 100\n",
  };
  assert.equal(roomIn(files), 900);
  assert.equal(roomIn({ ...files, "/my groups/inner/memory.stat": "hierarchical_memory_limit 600\n" }), 600);
  assert.equal(roomIn({ ...files, "/my groups/memory.limit_in_bytes": NO_LIMIT }), Infinity);
});

Deno.test("by default a run gets most of the least that the system, its cgroups and Slurm allow", () => {
  const { memory } = system();
  const cases = [
    [{}, 40],
    [{ memory: { ...memory, limit: 8 * GIB } }, 8],
    [{ files: { "/proc/self/cgroup": "0::/", "/proc/self/mountinfo": V2, "/sys/fs/cgroup/memory.max": `${GIB}` } }, 2],
    [{ variables: { SLURM_MEM_PER_NODE: "4096" } }, 4],
    [{ variables: { SLURM_MEM_PER_NODE: "0" } }, 40],
    [{ variables: { SLURM_MEM_PER_CPU: "1024", SLURM_CPUS_ON_NODE: "6" } }, 6],
    [{ variables: { SLURM_MEM_PER_GPU: "5120", SLURM_GPUS_ON_NODE: "2" } }, 10],
    [{ memory: undefined, variables: { SLURM_MEM_PER_NODE: "102400" } }, 100],
    [{ os: "darwin", memory: { ...memory, available: GIB } }, 32],
    [{ os: "windows", memory: { ...memory, available: 0, free: 9 * GIB } }, 10],
  ];
  for (const [changes, gibibytes] of cases) {
    const { memory, memoryFrom } = resourceLimitsOf({ memory: 0 }, system(changes));
    assert.deepEqual([memory, memoryFrom], [Math.floor(0.85 * gibibytes * GIB), "system"], JSON.stringify(changes));
  }
  assert.equal(resourceLimitsOf({}, system()).deviceMemory, 64 * GIB);
  assert.deepEqual(
    ["16", "128", "0", "many"].map((n) =>
      resourceLimitsOf({}, system({ variables: { SLURM_CPUS_PER_TASK: n } })).threads
    ),
    [16, 64, 64, 64],
  );
  assert.deepEqual(
    resourceLimitsOf({ threads: 3, memory: "100G", deviceMemory: 512 }, system()),
    { threads: 3, memory: 100 * GIB, memoryFrom: "option", deviceMemory: 512 * MIB },
  );
});

async function limitsUnder(permissions, launcher = []) {
  const program = `import { resourceLimitsOf } from "${import.meta.resolve("../../workflow/machine.ts")}";
    console.log(JSON.stringify(resourceLimitsOf({})));`;
  const [command, ...args] = [...launcher, Deno.execPath(), "run", "--config", projectFile("deno.json")];
  const { stdout, stderr } = await new Deno.Command(command, {
    args: [...args, ...permissions, `data:text/javascript,${encodeURIComponent(program)}`],
  }).output();
  assert(stdout.length > 0, new TextDecoder().decode(stderr));
  return JSON.parse(new TextDecoder().decode(stdout));
}

Deno.test("the tasks may ask for the memory, and a program with the released permissions gets a guess", async () => {
  for (const flag of ["-P=run", "-P=cluster", "-P=tables", "-A"]) {
    assert.equal((await limitsUnder([flag])).memoryFrom, "system");
  }
  const released = await limitsUnder(["-RWEN", "--allow-ffi", "--allow-sys=cpus,homedir,statfs"]);
  assert.deepEqual([released.memory, released.memoryFrom], [4 * GIB, "guess"]);
});

const hasTaskset = await new Deno.Command("taskset", { args: ["-V"] }).output().then(() => true, () => false);

Deno.test("the threads follow the process's affinity", { ignore: !hasTaskset }, async () => {
  const [, core] = /Cpus_allowed_list:\s*(\d+)/.exec(Deno.readTextFileSync("/proc/self/status"));
  assert.equal((await limitsUnder(["-P=run"], ["taskset", "-c", core])).threads, 1);
});
