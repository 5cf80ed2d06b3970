# Installs and starts the daemons of a deploy folder. Run it again after each `mcnode deploy`.
#
#   pip wheel --no-deps --wheel-dir dist .
#   ansible-playbook -i DIR/inventory.json examples/playbook.yml \
#       -e mcnode_wheel=$PWD/dist/mcnode-0.2.0-py3-none-any.whl
#
# Hosts need systemd, and Python 3.11 or later with venv. Without mcnode_wheel, the mcnode that
# they have is kept.

- name: Deploy mcnode
  hosts: mcnode
  become: true
  gather_facts: false
  vars:
    mcnode_root: "" # Put in front of the paths of the files, to try them out in a scratch folder.

  tasks:
    - name: Install the program
      tags: install
      when: mcnode_wheel is defined
      block:
        - name: Copy the wheel
          ansible.builtin.copy:
            src: "{{ mcnode_wheel }}"
            dest: /opt/mcnode/
            mode: "0644"
            directory_mode: "0755"

        - name: Install it in a virtual environment
          ansible.builtin.pip:
            name: "/opt/mcnode/{{ mcnode_wheel | basename }}[metrics]"
            virtualenv: /opt/mcnode/venv
            virtualenv_command: python3 -m venv
            umask: "0022"
          register: mcnode_program

        - name: Put it on the PATH
          ansible.builtin.file:
            src: /opt/mcnode/venv/bin/mcnode
            dest: /usr/local/bin/mcnode
            state: link

    - name: Place the files
      tags: files
      block:
        - name: Make the units' folder
          ansible.builtin.file:
            path: "{{ mcnode_root }}/etc/systemd/system"
            state: directory
            mode: "0755"

        - name: Copy the unit
          ansible.builtin.copy:
            src: "{{ inventory_dir }}/mcnode@.service"
            dest: "{{ mcnode_root }}/etc/systemd/system/mcnode@.service"
            mode: "0644"
          register: mcnode_unit

        - name: Make each node's folder
          ansible.builtin.file:
            path: "{{ mcnode_root }}/etc/mcnode/{{ item.instance }}"
            state: directory
            mode: "0755"
          loop: "{{ mcnode_nodes }}"

        - name: Copy each node's keys
          ansible.builtin.copy:
            src: "{{ inventory_dir }}/{{ item.folder }}/keys.toml"
            dest: "{{ mcnode_root }}/etc/mcnode/{{ item.instance }}/keys.toml"
            mode: "0600"
          diff: false
          loop: "{{ mcnode_nodes }}"
          register: mcnode_keys

        - name: Copy each node's configuration, keeping the one that it replaces
          ansible.builtin.copy:
            src: "{{ inventory_dir }}/{{ item.folder }}/node.toml"
            dest: "{{ mcnode_root }}/etc/mcnode/{{ item.instance }}/node.toml"
            mode: "0644"
            backup: true
          loop: "{{ mcnode_nodes }}"
          register: mcnode_configs

    - name: Start each daemon, or bring it up to date
      tags: service
      vars:
        restart: >-
          {{ mcnode_program.changed | default(false) or mcnode_unit.changed | default(false)
             or mcnode_keys.results[index].changed | default(false) }}
        reload: "{{ mcnode_configs.results[index].changed | default(false) }}"
      ansible.builtin.systemd:
        name: "mcnode@{{ item.instance }}.service"
        enabled: true
        daemon_reload: "{{ mcnode_unit.changed | default(false) }}"
        state: "{{ 'restarted' if restart | bool else 'reloaded' if reload | bool else 'started' }}"
      loop: "{{ mcnode_nodes }}"
      loop_control:
        index_var: index
