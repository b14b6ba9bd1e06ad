package proc

import (
	"bufio"
	"fmt"
	"os/exec"
	"testing"
)

func TestAServersWorkerProcessesCountAndCountOnce(t *testing.T) {
	// The parent only waits. Its child fills 4 MiB, prints its id and waits for the end of its input.
	const worker = `x=x; for i in $(seq 22); do x=$x$x; done; echo $$; read -r _`
	parent := exec.Command("sh", "-c", `sh -c "$0"; true`, worker)
	input, _ := parent.StdinPipe()
	output, _ := parent.StdoutPipe()
	if err := parent.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = input.Close(), parent.Wait() }()
	var child int
	if _, err := fmt.Fscan(bufio.NewReader(output), &child); err != nil {
		t.Fatal(err)
	}

	apart, err := Read([]int{parent.Process.Pid, child})
	if err != nil {
		t.Fatal(err)
	}
	together, err := Read([]int{parent.Process.Pid})
	if err != nil {
		t.Fatal(err)
	}
	if apart[0].Memory >= 4<<20 || together[0].Memory < 4<<20 || together[0].CPU < apart[0].CPU+apart[1].CPU {
		t.Errorf("listed apart they used %+v, and together %+v", apart, together)
	}
}
