package main

import (
	"fmt"
	"os"
	"runtime"
	"strings"
)

// machine says what the figures were taken on.
type machine struct {
	CPU    string `json:"cpu"`
	Cores  int    `json:"cores"`
	Kernel string `json:"kernel"`
	Go     string `json:"go"`
}

func thisMachine() machine {
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo")
	_, model, _ := strings.Cut(string(cpuinfo), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	kernel, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	return machine{model, runtime.NumCPU(), strings.TrimSpace(string(kernel)), runtime.Version()}
}

func (m machine) String() string {
	return fmt.Sprintf("%s, %d cores, Linux %s, %s", m.CPU, m.Cores, m.Kernel, m.Go)
}

// machineTime is the processors' time since boot, in ticks.
type machineTime struct{ busy, idle float64 }

func readMachineTime() machineTime {
	stat, _ := os.ReadFile("/proc/stat")
	var user, nice, system, idle, wait, irq, softIRQ, steal float64
	_, _ = fmt.Sscanf(string(stat), "cpu %f %f %f %f %f %f %f %f", &user, &nice, &system, &idle, &wait, &irq, &softIRQ, &steal)
	return machineTime{user + nice + system + irq + softIRQ + steal, idle + wait}
}

func (m machineTime) busySince(before machineTime) float64 {
	busy := m.busy - before.busy
	return busy / max(1, busy+m.idle-before.idle)
}
